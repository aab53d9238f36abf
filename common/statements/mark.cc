#include "common/statements/mark.h"

namespace safius {
namespace {

constexpr Kind kMarkKind{0x53505247};  // SPRG

}  // namespace

std::string Mark::encode(const SiteId& site) const {
  return start_layout(kMarkKind, site).put(era).put(number).put(run).take();
}

Result<Mark> Mark::verify(const SiteId& site, const PublicKey& lhashd, std::string_view bytes) {
  if (bytes.empty()) return Mark{};
  ASSIGN(const Signed statement, Signed::parse(bytes));
  ByteReader reader(statement.body());
  TRY(read_preamble(reader, kMarkKind, site));
  const Mark mark{reader.get<uint64_t>(), reader.get<uint64_t>(), reader.get<RunId>()};
  if (!reader.finished()) return fail(Errc::kInvalid, "malformed mark");
  TRY(statement.check_signature(lhashd, "mark"));
  return mark;
}

}  // namespace safius
