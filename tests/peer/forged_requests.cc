// What storaged must refuse from a user who has authenticated.
#include <functional>

#include "common/wire/storage.pb.h"
#include "tests/peer/peer.h"

namespace safius::peer {
namespace {

constexpr InodeNumber kInode = make_inode_number(MountId{1'000'000}, 1);
constexpr InodeNumber kOtherInode = make_inode_number(MountId{1'000'000}, 2);

Result<StoreStream> open_new_stream(const Profile& profile) {
  return StoreStream::open(profile, system_random().make<Nonce>());
}

Status submit(StoreStream& stream, std::string_view signed_request) {
  TRY(stream.submit(signed_request));
  return {};
}

// Is given a request that would be granted, and returns the bytes to send in its place.
using Forgery = std::function<std::string(Request)>;

Status attempt(const Profile& profile, std::string_view name, const Forgery& forge) {
  ASSIGN(StoreStream stream, open_new_stream(profile));
  ASSIGN(const BlockRef block, stream.upload(kInode));
  report(name, submit(stream, forge(stream.next_request(OperationKind::kStore, block))));
  return {};
}

Status forge_signatures(const Profile& profile) {
  const SiteId& site = profile.credentials.site;
  const Identity& user = profile.credentials.identity;
  const Identity stranger = Identity::generate(system_random());
  const auto sign = [](const Request& request, const SiteId& for_site, const Identity& signer) {
    return std::string(Signed::sign(request.encode(for_site), signer).bytes());
  };
  const std::pair<const char*, Forgery> forgeries[] = {
      {"altered signature", [&](const Request& r) { return flip_bit(sign(r, site, user), 40); }},
      {"altered body",
       [&](const Request& r) { return flip_bit(sign(r, site, user), Signature::kSize + 4); }},
      {"no signature", [&](const Request& r) { return r.encode(site); }},
      {"signed by a stranger", [&](const Request& r) { return sign(r, site, stranger); }},
      {"stranger as signer",
       [&](Request r) {
         r.signer = stranger.public_key();
         return sign(r, site, stranger);
       }},
      {"other site",
       [&](const Request& r) { return sign(r, system_random().make<SiteId>(), user); }},
  };
  for (const auto& [name, forge] : forgeries) TRY(attempt(profile, name, forge));
  return {};
}

Status forge_contents(const Profile& profile) {
  const std::pair<const char*, void (*)(Request&)> changes[] = {
      {"other user", [](Request& r) { r.user = UserId{2}; }},
      {"other nonce", [](Request& r) { r.nonce = system_random().make<Nonce>(); }},
      {"gap in the count", [](Request& r) { r.first_count = 1; }},
      {"no operations", [](Request& r) { r.operations.clear(); }},
      {"block never sent", [](Request& r) { r.operations[0].block.address.bytes[0] ^= 1; }},
      {"wrong size", [](Request& r) { r.operations[0].block.size = 1; }},
      {"oversized block", [](Request& r) { r.operations[0].block.size = kMaxBlockBytes + 1; }},
      {"foreign filegroup", [](Request& r) { r.operations[0].block.filegroup = FilegroupId{99}; }},
  };
  for (const auto& named : changes) {
    TRY(attempt(profile, named.first, [&](const Request& honest) {
      Request request = honest;
      named.second(request);
      const Credentials& self = profile.credentials;
      return std::string(Signed::sign(request.encode(self.site), self.identity).bytes());
    }));
  }
  return {};
}

Status expect_load(StoreStream& stream, const BlockRef& block,
                   storage::LoadReply::Outcome outcome) {
  storage::LoadCall call;
  call.set_addresses(block.address.str());
  storage::LoadReply reply;
  TRY(stream.connection().call(storage::LOAD, call, reply));
  if (reply.outcomes_size() == 1 && reply.outcomes(0) == outcome) return {};
  return fail(Errc::kInvalid, "a load did not give outcome {}", static_cast<int>(outcome));
}

Status replay(const Profile& profile) {
  const Nonce nonce = system_random().make<Nonce>();
  ASSIGN(StoreStream stream, StoreStream::open(profile, nonce));
  ASSIGN(const BlockRef block, stream.upload(kInode));
  ASSIGN(const Receipt stored, stream.apply(OperationKind::kStore, block));

  ASSIGN(const Signed again, stream.submit(stored.subject.bytes()));
  if (again.digest() != stored.grant.digest()) {
    return fail(Errc::kInvalid, "the last request, sent again, got another grant");
  }
  ASSIGN(StoreStream other, open_new_stream(profile));
  report("replay on another stream", submit(other, stored.subject.bytes()));

  Request reused = stream.next_request(OperationKind::kFree, block);
  reused.first_count = 0;
  report("count used twice", submit(stream, stream.sign(reused).bytes()));

  // A free that matches no reference is granted, and must do nothing.
  BlockRef elsewhere = block;
  elsewhere.inode = kOtherInode;
  TRY(stream.apply(OperationKind::kFree, elsewhere));
  TRY(expect_load(stream, block, storage::LoadReply::FOUND));
  TRY(stream.apply(OperationKind::kFree, block));
  TRY(expect_load(stream, block, storage::LoadReply::UNKNOWN_BLOCK));

  report("replay of an older request", submit(stream, stored.subject.bytes()));
  ASSIGN(StoreStream reopened, StoreStream::open(profile, nonce));
  report("replay after reconnecting", submit(reopened, stored.subject.bytes()));
  return {};
}

Status misuse_other_calls(const Profile& profile) {
  ASSIGN(StoreStream stream, open_new_stream(profile));
  storage::StoreCall store;
  store.set_addresses(system_random().make<Address>().str());
  store.add_sizes(5);
  storage::StoreReply stored;
  report("bytes of another address",
         stream.connection().call(storage::STORE, store, stored, "hello"));

  report("rule change by a user", append_rule(profile, FilegroupId{99}, kAdministrator));
  return {};
}

}  // namespace

Status forge_requests(const Profile& profile) {
  TRY(forge_signatures(profile));
  TRY(forge_contents(profile));
  TRY(replay(profile));
  return misuse_other_calls(profile);
}

}  // namespace safius::peer
