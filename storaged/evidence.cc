#include "storaged/evidence.h"

#include <algorithm>

namespace safius::storaged {
namespace {

Status check_above_seal(const Summary& summary, uint64_t sequence) {
  if (sequence > summary.sealed) return {};
  return fail(Errc::kStale, "link {} is under the seal at grant {}", sequence, summary.sealed);
}

Status show_block(const SiteId& site, Index& index, const PackReader& reader, Answer& answer) {
  ASSIGN(const auto row, index.find<BlockRow>(key_of(Table::kBlocks, answer.testimony.block)));
  if (!row) return {};
  reader.forget(row->location.pack);
  ASSIGN(const auto body,
         reader.body_at(row->location.after(digest_bytes(row->size())), row->size()));
  if (!body) return {};
  const ByteView bytes = body->view();
  answer.testimony.found = {addresses_of(site, {&bytes, 1}).front().bytes};
  answer.exhibit = chars_of(bytes);
  return {};
}

// A damaged link counts as lost: to vouch for its bytes would be to own up to a forgery.
Status show_link(Index& index, const PackReader& reader, Answer& answer) {
  const uint64_t sequence = answer.testimony.link;
  TRY(check_above_seal(answer.summary, sequence));
  if (sequence > answer.summary.sequence) {
    return fail(Errc::kInvalid, "link {} is past the head, which is grant {}", sequence,
                answer.summary.sequence);
  }
  ASSIGN(const auto row, index.find<RecordRow>(key_of(Table::kLinks, sequence)));
  if (!row) return {};
  reader.forget(row->location.pack);
  ASSIGN(const auto body, reader.checked_body(row->header, row->location));
  if (!body) return {};
  ASSIGN(const Link link, Link::decode(body->view()));
  answer.exhibit = link.receipt.subject.bytes();
  answer.testimony.found = sha256({bytes_of(answer.exhibit)});
  return {};
}

// What a rebuild could not read may be just what is asked for.
Status check_all_was_read(const Index& index) {
  for (const auto& [id, row] : index.known_packs()) {
    if (!row.unreadable) continue;
    return fail(Errc::kIo,
                "storaged cannot tell what pack {} holds; replace it with a copy of all that can "
                "be read and restart",
                id);
  }
  return {};
}

}  // namespace

Result<std::optional<Buffer>> read_record(IndexKeeper& keeper, const PackReader& reader,
                                          const std::string& key) {
  for (Location tried;;) {
    std::optional<RecordRow> row;
    TRY(keeper.read([&](Index& index) -> Status {
      ASSIGN(row, index.find<RecordRow>(key));
      return {};
    }));
    if (!row || row->location == tried) return std::nullopt;
    tried = row->location;
    ASSIGN(auto body, reader.checked_body(row->header, tried));
    if (body) return body;
  }
}

Result<std::optional<Receipt>> read_link(IndexKeeper& keeper, const PackReader& reader,
                                         uint64_t sequence) {
  ASSIGN(const auto body, read_record(keeper, reader, key_of(Table::kLinks, sequence)));
  if (!body) return std::nullopt;
  ASSIGN(Link link, Link::decode(body->view()));
  return std::move(link.receipt);
}

Result<std::string> list_links(IndexKeeper& keeper, const PackReader& reader, uint64_t first,
                               uint64_t most) {
  TRY(check_above_seal(keeper.summary(), first));
  const PackReader tolerant = reader.tolerant([](PackId) {});
  ByteWriter writer;
  for (uint64_t count = 0; count < most; ++count) {
    ASSIGN(const auto receipt, read_link(keeper, tolerant, first + count));
    if (!receipt || writer.size() + receipt->encoded_bytes() > kMaxStoragePayloadBytes) break;
    receipt->write_to(writer);
  }
  return writer.take();
}

Result<Answer> testify(const ServerKeys& keys, IndexKeeper& keeper, const PackReader& reader,
                       const PackLog& log, const Challenge& challenge) {
  Digest cited;
  if (!challenge.cited_grant.empty()) {
    ASSIGN(const Signed grant, Signed::parse(challenge.cited_grant));
    TRY(Grant::verify(keys.site, keys.storaged, grant));
    cited = grant.digest();
  }
  Answer answer;
  // As the writer, so that no grant, move or seal comes between the head and what is read.
  const auto look = [&](Index& index) -> Status {
    TRY(log.check_writable());
    answer = {.summary = index.summary()};
    const Summary& summary = answer.summary;
    answer.testimony = {
        cited, {summary.sequence, summary.head_digest}, challenge.block, challenge.link};
    if (challenge.link != 0) {
      TRY(show_link(index, reader, answer));
      if (answer.exhibit.empty()) TRY(check_all_was_read(index));
    } else if (challenge.block != Address{}) {
      TRY(show_block(keys.site, index, reader, answer));
      if (answer.testimony.found.bytes != challenge.block.bytes) TRY(check_all_was_read(index));
    }
    if (summary.last_order <= summary.sealed) return {};
    ASSIGN(auto order, index.get(key_of(Table::kLastOrder)));
    answer.last_order = std::move(order).value_or("");
    return {};
  };
  TRY(keeper.write(look));
  return answer;
}

}  // namespace safius::storaged
