#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <string_view>

#include "common/statements/request.h"
#include "lhashd/checkpoint/page.h"
#include "lhashd/journal.h"

namespace safius::lhashd {

// lhashd's tables as a checkpoint has them: a Journal whose writes fail with kReadOnly. It checks
// every page against its address, so a page that is altered or malformed gives kCorrupt.
// Thread-safe if its loader is.
class CheckpointReader final : public Journal {
 public:
  // Gives the block's bytes as storaged has them. Its errors are passed on.
  using Loader = std::function<Result<std::string>(const BlockRef&)>;

  // `boxed_root` is the value of Fact::kCheckpoint. kCorrupt unless this lhashd made it for this
  // site. It loads nothing yet.
  static Result<std::unique_ptr<CheckpointReader>> open(const SiteId& site, const Identity& lhashd,
                                                        std::string_view boxed_root, Loader load);
  CheckpointReader(const SiteId& site, const CheckpointRoot& root, Loader load,
                   std::shared_ptr<PageCache> cache)
      : site_(site), root_(root), load_(std::move(load)), cache_(std::move(cache)) {}

  // Its hold, its time and its count of commits.
  const CheckpointRoot& root() const { return root_; }

  Result<std::optional<std::string>> get(std::string_view key) override;
  // An empty prefix visits every row.
  Status scan(std::string_view prefix, std::string_view from, const Visitor& visit) override;
  Status write(const Batch&) override { return writable(); }
  Status writable() override { return fail(Errc::kReadOnly, "a checkpoint cannot be changed"); }
  void give_up(const Error&) override {}
  void compact(std::string_view) override {}

 private:
  Result<std::shared_ptr<const Page>> page(const PagePointer& pointer);
  // Returns whether to go on.
  Result<bool> walk(const PagePointer& pointer, uint8_t level, std::string_view from, bool one_leaf,
                    const Visitor& visit);

  const SiteId site_;
  const CheckpointRoot root_;
  const Loader load_;
  const std::shared_ptr<PageCache> cache_;
};

}  // namespace safius::lhashd
