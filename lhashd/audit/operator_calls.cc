#include "lhashd/audit/operator_calls.h"

#include "common/log.h"
#include "common/text.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/operators.pb.h"
#include "lhashd/amendment.h"
#include "lhashd/audit/auditor.h"
#include "lhashd/expiry.h"
#include "lhashd/notary/pruning.h"

namespace safius::lhashd {
namespace {

constexpr int kUsersPerPage = 4096;

operators::AuditReply describe_tally(const AuditTally& tally) {
  operators::AuditReply reply;
  reply.set_sequence(tally.sequence);
  if (tally.prune_error) reply.set_prune_error(encode_error(*tally.prune_error));
  reply.set_blocks(tally.blocks);
  reply.set_chunks(tally.chunks);
  reply.set_bytes(tally.bytes);
  reply.set_owed_chunks(tally.owed_chunks);
  reply.set_planned_bytes(tally.planned_bytes);
  reply.set_lost_blocks(tally.lost_blocks);
  reply.set_unrecorded_blocks(tally.unrecorded_blocks);
  return reply;
}

Result<operators::AuditReply> answer_audit(const RoutedCall& call,
                                           const operators::AuditCall& wanted) {
  const auto tell_caller = [&](const AuditTally& so_far) -> Status {
    call.connection.link->post_notice(operators::AUDIT, describe_tally(so_far));
    const std::lock_guard lock(call.core.mutex);
    return call.connection.closed ? connection_closed() : Status();
  };
  ASSIGN(const AuditTally tally, call.core.auditor->audit(wanted.sample_chunks(), tell_caller));
  return describe_tally(tally);
}

void describe_amount(const Amount& amount, operators::UsageReply::Amount& out) {
  out.set_blocks(amount.blocks);
  out.set_bytes(amount.bytes);
}

// A removed user stays listed while it is charged for anything.
Status add_usage_of(Journal& journal, LedgerRows& sealed, UserId id, operators::UsageReply& reply) {
  ASSIGN(const UserRow user, read_user(journal, id));
  ASSIGN(const auto party, find_row<PartyRow>(journal, party_key(PartyKind::kUser, user.name)));
  ASSIGN(const auto charged, read_fact<Amount>(sealed, fact_key(Fact::kUsage, id)));
  ASSIGN(const std::string quota, sealed.fact(fact_key(Fact::kQuota, id)));
  const bool is_removed = !party || party->user != id;
  if (is_removed && charged == Amount()) return {};
  operators::UsageReply::User& out = *reply.add_users();
  out.set_id(raw(id));
  out.set_name(user.name);
  out.set_is_removed(is_removed);
  describe_amount(charged, *out.mutable_charged());
  out.set_has_quota(!quota.empty());
  out.set_quota_bytes(fact_value<uint64_t>(quota));
  return {};
}

Status add_site_usage(Journal& journal, LedgerRows& sealed, UserId after,
                      operators::UsageReply& reply) {
  ASSIGN(const auto totals, read_fact<LedgerTotals>(sealed, fact_key(Fact::kTotals)));
  ASSIGN(const auto checkpoints, read_fact<Amount>(sealed, fact_key(Fact::kUsage, kLhashdUser)));
  describe_amount(totals.held, *reply.mutable_held());
  describe_amount(checkpoints, *reply.mutable_checkpoints());
  describe_amount(totals.written_off, *reply.mutable_written_off());
  return journal.scan(key_of(Table::kUsers), key_of(Table::kUsers, after),
                      [&](std::string_view key, std::string_view) -> Result<bool> {
                        const auto id = last_part_of<UserId>(key);
                        reply.set_more(reply.users_size() == kUsersPerPage);
                        if (reply.more()) return false;
                        if (id != after) TRY(add_usage_of(journal, sealed, id, reply));
                        return true;
                      });
}

Result<operators::UsageReply> answer_usage(const RoutedCall& call,
                                           const operators::UsageCall& page) {
  Notary& notary = *call.core.notary;
  operators::UsageReply reply;
  if (page.after_user() == 0) {
    const Result<Pruned> pruned = prune(notary);
    if (!pruned) reply.set_prune_error(encode_error(pruned.error()));
  }
  const std::lock_guard lock(notary.mutex);
  reply.set_seal(notary.ledger->countersigned());
  LedgerDraft sealed = notary.ledger->draft();
  TRY(call.caller.user == kAdministrator
          ? add_site_usage(call.core.journal, sealed, UserId{page.after_user()}, reply)
          : add_usage_of(call.core.journal, sealed, call.caller.user, reply));
  return reply;
}

Result<lhash::Empty> answer_set_quota(const RoutedCall& call,
                                      const operators::SetQuotaCall& wanted) {
  ASSIGN(auto lock, begin_amending(call.core));
  ASSIGN(const PartyRow party, read_party(call.core.journal, PartyKind::kUser, wanted.user()));
  Amendment change(call.core);
  change.set_quota(party.user,
                   wanted.has_quota() ? std::optional(wanted.quota_bytes()) : std::nullopt);
  ASSIGN(const Barrier barrier, change.apply(&call.connection));
  lock.unlock();
  log::info("the quota of {} is now {}", wanted.user(),
            wanted.has_quota() ? format_size(wanted.quota_bytes()) : "none");
  TRY(barrier.await(call.core, call.connection));
  return lhash::Empty();
}

constexpr std::array<Route, 3> kOperatorRoutes = {{
    {operators::AUDIT, "AUDIT", Audience::kAdministrator, answer_with<answer_audit>},
    {operators::USAGE, "USAGE", Audience::kUser, answer_with<answer_usage>},
    {operators::SET_QUOTA, "SET_QUOTA", Audience::kAdministratorKey, answer_with<answer_set_quota>},
}};

}  // namespace

std::span<const Route> operator_routes() { return kOperatorRoutes; }

}  // namespace safius::lhashd
