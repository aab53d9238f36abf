#include "nbd_volmgr/commit/stream_opening.h"

#include <utility>

#include "common/wire/storage.pb.h"

namespace safius {
namespace {

bool is_signer_of(LocalLog& log, const PublicKey& key) {
  return log.with_state([&](const LogState& state) { return state.signers.contains(key); });
}

// Once lhashd has forgotten a mount, storaged may drop its last batch under a seal.
bool may_be_pruned(LocalLog& log, const SiteId& site, const PublicKey& server, const Seal& seal) {
  const std::string last_grant = log.with_state([](const LogState& state) {
    return std::string(state.receipts.empty() ? "" : state.receipts.back().grant.bytes());
  });
  const Result<KnownGrant> last = KnownGrant::parse(site, server, last_grant);
  return seal.position.sequence > 0 && last && last->sequence <= seal.position.sequence;
}

}  // namespace

Result<std::optional<Receipt>> open_stream(RpcClient& storaged, const Profile& profile,
                                           LocalLog& log, Witness& witness, Instant deadline) {
  const SiteId& site = profile.credentials.site;
  const PublicKey& server = profile.storaged.key;
  if (const PublicKey& own = profile.credentials.identity.public_key(); !is_signer_of(log, own)) {
    TRY(log.append(LogRecord::kSigner, own.str()));
    TRY(log.sync());
  }
  const KnownGrant known = witness.latest();
  storage::OpenStreamCall call;
  call.set_nonce(log.nonce().str());
  call.set_cited_sequence(known.sequence);
  storage::OpenStreamReply reply;
  TRY(storaged.call(storage::OPEN_STREAM, call, reply, deadline));

  ASSIGN(const KnownGrant head, KnownGrant::parse(site, server, reply.head_grant()));
  ASSIGN(const KnownGrant cited, KnownGrant::parse(site, server, reply.cited_grant()));
  ASSIGN(const Seal seal,
         Seal::verify_countersigned({site, server, profile.lhashd.key}, reply.seal()));
  TRY(check_not_rolled_back(known, head, cited, seal.position));
  witness.saw(head);

  std::optional<Receipt> last_batch;
  uint64_t next_count = 0;
  if (!reply.last_request().empty()) {
    ASSIGN(Signed subject, Signed::parse(reply.last_request()));
    ASSIGN(Signed grant, Signed::parse(reply.last_grant()));
    ASSIGN(const Request request, Request::verify(site, subject));
    last_batch = {std::move(subject), std::move(grant)};
    TRY(last_batch->verify(site, server));
    if (!is_signer_of(log, request.signer) || request.nonce != log.nonce()) {
      return fail(Errc::kCorrupt, "storaged gave another stream's batch as this one's last");
    }
    next_count = request.next_count();
  } else if (may_be_pruned(log, site, server, seal)) {
    return last_batch;
  }
  if (next_count < log.with_state([](const LogState& state) { return state.next_count; })) {
    return fail(Errc::kRolledBack,
                "storaged has been rolled back: it lacks batches that it granted to this "
                "fileserver; put the current store back");
  }
  return last_batch;
}

Status catch_up(LocalLog& log, const SiteId& site, const std::optional<Receipt>& last_batch) {
  if (!last_batch) return log.append(LogRecord::kWithdrawn);
  ASSIGN(const Request last, Request::decode(site, last_batch->subject.body()));
  auto [next_count, logged] = log.with_state(
      [](const LogState& state) { return std::pair(state.next_count, state.request); });
  if (last.next_count() == next_count) return log.append(LogRecord::kWithdrawn);

  if (logged && last.first_count > next_count) {
    ASSIGN(const Request before, Request::decode(site, logged->body()));
    if (before.next_count() == last.first_count) {
      TRY(log.append(LogRecord::kGranted));
      next_count = last.first_count;
    }
  }
  if (last.first_count != next_count) {
    return fail(Errc::kStale, "storaged has granted batches that the log knows nothing of");
  }
  TRY(log.append(LogRecord::kRequested, last_batch->subject.bytes()));
  return log.append(LogRecord::kGranted, last_batch->grant.bytes());
}

}  // namespace safius
