#include "storaged/s3/removal.h"

namespace safius::storaged {
namespace {

Status remove_segments(const Removal& removal, PackId pack) {
  const std::vector<Segment> doomed = removal.segments.segments_of(pack);
  TRY(removal.pool.for_each(doomed.size(),
                            [&](size_t i) { return removal.bucket.remove(doomed[i].name.key()); }));
  removal.segments.erase(pack);
  return {};
}

}  // namespace

Status Removal::remove(PackId pack) {
  const std::string notice = NoticeName{claim.term(), pack}.key();
  TRY(bucket.put(notice, {}, Patience::kBrief));
  TRY(claim.confirm());
  TRY(remove_segments(*this, pack));
  return bucket.remove(notice);
}

Status Removal::finish_earlier(const std::function<Status(uint64_t)>& before_removing) {
  const std::map<PackId, uint64_t> sizes = segments.pack_sizes();
  const uint64_t last_term = sizes.empty() ? 0 : sizes.rbegin()->first / kPacksInTerm;
  return bucket.list(std::string(kNoticeDirectory), [&](const ListedObject& object) -> Status {
    const std::optional<NoticeName> notice = NoticeName::parse(object.key);
    if (!notice) return {};
    // A notice that a later run did not see came too late for any delete to follow it.
    if (notice->term >= last_term && sizes.contains(notice->pack)) {
      TRY(before_removing(notice->term));
      TRY(claim.confirm());
      TRY(remove_segments(*this, notice->pack));
    }
    return bucket.remove(object.key);
  });
}

}  // namespace safius::storaged
