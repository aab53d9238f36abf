#include "lhashd/commit_payload.h"

#include <algorithm>
#include <functional>
#include <unordered_map>

namespace safius::lhashd {
namespace {

template <typename Statement>
Status check_author(const Parties& parties, const Statement& statement, std::string_view what) {
  if (statement.signer != parties.signer || statement.user != parties.user) {
    return fail(Errc::kDenied, "the {} is not from this connection's key and user", what);
  }
  if (statement.nonce != parties.nonce) {
    return fail(Errc::kDenied, "the {} belongs to another mount", what);
  }
  return {};
}

Result<std::vector<VerifiedReceipt>> verify_receipts(
    const Parties& parties, ByteReader& reader, const std::function<void(const Request&)>& visit) {
  std::vector<VerifiedReceipt> receipts;
  while (reader.remaining() > 0) {
    ASSIGN(Receipt receipt, Receipt::read_from(reader));
    ASSIGN(const Grant grant, receipt.verify(parties.site, parties.storaged));
    ASSIGN(const Request request, Request::verify(parties.site, receipt.subject));
    Parties authors = parties;
    if (parties.is_recovery) authors.signer = request.signer;
    TRY(check_author(authors, request, "request in a receipt"));
    visit(request);
    std::set<FilegroupId> filegroups;
    for (const Operation& one : request.operations) filegroups.insert(one.block.filegroup);
    receipts.push_back({std::move(receipt), grant, std::move(filegroups), request.nonce});
  }
  return receipts;
}

}  // namespace

Result<CommitPayload> verify_commit(const Parties& parties, ByteView payload) {
  ByteReader reader(payload);
  const std::string_view bytes = reader.get_sized();
  if (!reader.ok()) return fail(Errc::kInvalid, "the commit is cut short");
  ASSIGN(Signed statement, Signed::parse(bytes));
  ASSIGN(Commit commit, Commit::verify(parties.site, statement));
  TRY(check_author(parties, commit, "commit"));

  std::unordered_map<InodeNumber, BlockRef> unstored;
  for (const InodeChange& change : commit.changes) {
    if (!brings_new_block(change)) continue;
    unstored[change.inode] = {change.new_address, change.new_size, change.inode, change.filegroup};
  }
  const auto note_stores = [&](const Request& request) {
    for (const auto& [kind, block] : request.operations) {
      if (kind != OperationKind::kStore) continue;
      const auto found = unstored.find(block.inode);
      if (found != unstored.end() && found->second == block) unstored.erase(found);
    }
  };
  ASSIGN(auto receipts, verify_receipts(parties, reader, note_stores));
  const auto is_for = [](const Digest& digest, const VerifiedReceipt& link) {
    return digest == link.receipt.grant.digest();
  };
  if (!std::equal(commit.grants.begin(), commit.grants.end(), receipts.begin(), receipts.end(),
                  is_for)) {
    return fail(Errc::kInvalid, "the receipts are not the ones that the commit lists");
  }
  if (!unstored.empty()) {
    const BlockRef& block = unstored.begin()->second;
    return fail(Errc::kInvalid, "no receipt in the commit stores block {} for inode {:#x}",
                block.address.hex(), raw(block.inode));
  }
  return CommitPayload{std::move(statement), std::move(commit), std::move(receipts)};
}

Result<std::vector<VerifiedReceipt>> verify_deposit(const Parties& parties, ByteView payload) {
  ByteReader reader(payload);
  return verify_receipts(parties, reader, [](const Request&) {});
}

bool brings_new_block(const InodeChange& change) {
  return change.state != InodeState::kDeleted &&
         (change.old_incarnation == 0 || change.new_address != change.old_address);
}

}  // namespace safius::lhashd
