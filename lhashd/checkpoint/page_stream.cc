#include "lhashd/checkpoint/page_stream.h"

#include "common/crypto/cipher.h"
#include "common/crypto/hash.h"
#include "common/wire/storage.pb.h"
#include "lhashd/checkpoint/rows.h"
#include "lhashd/core.h"
#include "lhashd/notary/chain.h"

namespace safius::lhashd {
namespace {

// storaged lets a stream that holds no more than this go deepest into its reserve, and a full store
// needs a checkpoint to get its space back.
constexpr uint64_t kPageBatchCost = 256 * kKiB;
constexpr size_t kPagesFreedAtOnce = 1024;

Failure storage_refusal(const Error& error) {
  if (error.code == Errc::kNoSpace) return fail(error, "storaged");
  return Chain::unanswered(error);
}

}  // namespace

void mark_garbage(Batch& batch, const BlockRef& page) {
  batch.put(key_of(CheckpointTable::kGarbage, page.address), encode_row(NumberRow{page.size}));
}

void unmark_garbage(Batch& batch, const BlockRef& page) {
  batch.erase(key_of(CheckpointTable::kGarbage, page.address));
}

Status PageStream::bind(const Nonce& nonce) {
  storage::OpenStreamCall call;
  call.set_nonce(nonce.str());
  storage::OpenStreamReply reply;
  const auto opened = line_.call(storage::OPEN_STREAM, call, reply);
  return opened ? Status() : storage_refusal(opened.error());
}

Result<PagePointer> PageStream::add(std::string page) {
  if (page.size() > kMaxBlockBytes) {
    return fail(Errc::kLimit, "a row of {} bytes does not fit in a checkpoint", page.size());
  }
  if (unsent_cost_ + space_cost(page.size()) > kPageBatchCost) TRY(flush());
  PagePointer pointer{.key = core_.env.random.make<SymmetricKey>(),
                      .size = static_cast<uint32_t>(page.size())};
  const ByteView bytes = bytes_of(page);
  apply_keystream(pointer.key, 0, bytes, mutable_bytes_of(page));
  pointer.address = addresses_of(core_.config.site, {&bytes, 1}).front();
  unsent_.push_back(pointer.block());
  unsent_bytes_ += page;
  unsent_cost_ += space_cost(page.size());
  return pointer;
}

Status PageStream::flush() {
  if (unsent_.empty()) return {};
  const std::vector<BlockRef> pages = std::exchange(unsent_, {});
  unsent_cost_ = 0;
  storage::StoreCall call;
  Batch marks;
  for (const BlockRef& page : pages) {
    call.mutable_addresses()->append(page.address.str());
    call.add_sizes(page.size);
    mark_garbage(marks, page);
  }
  storage::StoreReply reply;
  const auto stored = line_.call(storage::STORE, call, reply, std::exchange(unsent_bytes_, {}));
  if (!stored) return storage_refusal(stored.error());
  TRY(core_.journal.write(marks));
  Batch nothing;
  return request(OperationKind::kStore, pages, nothing);
}

Result<uint64_t> PageStream::free_garbage() {
  const std::string prefix = key_of(CheckpointTable::kGarbage);
  for (uint64_t freed = 0;;) {
    std::vector<BlockRef> pages;
    Batch unmarks;
    TRY(core_.journal.scan(prefix, prefix,
                           [&](std::string_view key, std::string_view value) -> Result<bool> {
                             ASSIGN(const auto size, decode_row<NumberRow>(key, value));
                             const PagePointer page{.address = last_part_of<Address>(key),
                                                    .size = static_cast<uint32_t>(size.value)};
                             unmark_garbage(unmarks, pages.emplace_back(page.block()));
                             return pages.size() < kPagesFreedAtOnce;
                           }));
    if (pages.empty()) return freed;
    TRY(request(OperationKind::kFree, pages, unmarks));
    freed += pages.size();
  }
}

Status PageStream::request(OperationKind kind, const std::vector<BlockRef>& pages, Batch& batch) {
  const Identity& self = core_.self.identity;
  Request request{kLhashdUser, self.public_key(), nonce_, next_count_};
  for (const BlockRef& page : pages) request.operations.push_back({kind, page});
  Signed subject = Signed::sign(request.encode(core_.config.site), self);
  storage::RequestReply reply;
  const auto sent = line_.call(storage::REQUEST, storage::RequestCall(), reply, subject.bytes());
  if (!sent) return storage_refusal(sent.error());
  Result<Signed> statement = Signed::parse(reply.grant());
  if (!statement) return Chain::unanswered(statement.error());
  Receipt receipt{std::move(subject), std::move(*statement)};
  const Result<Grant> grant = receipt.verify(core_.config.site, core_.config.storaged_key);
  if (!grant) return Chain::unanswered(grant.error());
  next_count_ = request.next_count();
  const VerifiedReceipt link{std::move(receipt), *grant, {}, nonce_};
  return core_.evidence.keep({&link, 1}, batch);
}

}  // namespace safius::lhashd
