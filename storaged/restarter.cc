#include "storaged/restarter.h"

#include <tuple>

#include "common/log.h"

namespace safius::storaged {
namespace {

Failure no_offer() { return fail(Errc::kStale, "storaged has no offered ledger; offer it anew"); }

}  // namespace

Restarter::Restarter(const Env& env, const Config& config, const Sizing& sizing, PackLog& log,
                     IndexKeeper& keeper, const RuleBook& rules, Streams& streams,
                     Compactor& compactor, Sealer& sealer)
    : env_(env),
      config_(config),
      directory_(config.data_dir + "/offer"),
      sizing_(sizing),
      log_(log),
      keeper_(keeper),
      rules_(rules),
      streams_(streams),
      compactor_(compactor),
      sealer_(sealer) {}

Status Restarter::clear() {
  offer_.reset();
  if (!env_.disk.exists(directory_)) return {};
  TRY(Index::destroy(env_.disk, directory_));
  return env_.disk.remove(directory_);
}

Status Restarter::drop_offer() {
  const std::lock_guard lock(mutex_);
  return clear();
}

Status Restarter::add_rows(LedgerTree tree, ByteView rows) {
  ASSIGN(LedgerDraft draft, draft_of_rows(*offer_, tree, rows));
  ASSIGN(const auto hashed, offer_->hash(std::move(draft)));
  return offer_->commit_part(*hashed);
}

Status Restarter::offer(bool is_first, LedgerTree tree, ByteView rows) {
  const std::lock_guard lock(mutex_);
  if (is_first) {
    TRY(clear());
    ASSIGN(offer_, SealedLedger::open(env_.disk, directory_, config_.keys()));
  }
  if (!offer_) return no_offer();
  Status added = add_rows(tree, rows);
  if (!added) offer_.reset();
  return added;
}

// Empty unless the head is the grant for `statement`.
Result<std::string> Restarter::earlier_grant(const Signed& statement) {
  std::string head;
  // As the writer, which first ends a rebuild that failed.
  TRY(keeper_.write([&](Index& index) {
    head = index.summary().head_grant;
    return Status();
  }));
  const auto granted = Signed::parse(head).and_then([&](const Signed& grant) {
    return Receipt{statement, grant}.verify(config_.site, config_.identity.public_key());
  });
  return granted ? head : std::string();
}

Status Restarter::check_offer(const LedgerRoots& roots) {
  if (!offer_) return no_offer();
  ASSIGN(const auto hashed, offer_->hash(offer_->draft()));
  if (hashed->roots() == roots) return {};
  return fail(Errc::kInvalid, "the offered rows do not have the roots that the restart names");
}

Status Restarter::write_base(const Link& link) {
  BaseWriter writer(env_.random, sizing_, log_, link.sequence, link.sequence);
  TRY(writer.add_rows(*offer_, [] { return Status(); }));
  const std::map<uint32_t, Base::Part>& parts = writer.base().parts;
  if (parts.empty()) return fail(Errc::kInvalid, "the offered ledger has no rules");
  TRY(writer.finish({.first_unsettled = parts.begin()->second.row.location.pack,
                     .grant = std::string(link.receipt.grant.bytes())},
                    &link));
  TRY(log_.sync(writer.epoch()));
  // If this fails, the next pack has the mark.
  std::ignore = log_.note_base(link.sequence);
  return {};
}

Result<Head> Restarter::replace_chain(const Summary& summary, uint64_t sequence,
                                      const Signed& statement) {
  if (sequence <= summary.sequence) {
    return fail(Errc::kStale, "a restart at {} is not past the head, which is grant {}", sequence,
                summary.sequence);
  }
  const Grant grant{config_.identity.public_key(), sequence, summary.head_digest,
                    statement.digest(), rules_.hash()};
  const Link link{sequence,
                  {statement, Signed::sign(grant.encode(config_.site), config_.identity)}};
  streams_.close_all();
  const Status writable = log_.check_writable();
  // These marks give up no link that a doubt may hide, in case the restart is cut short.
  Mark mark = summary.mark();
  mark.appended = sequence;
  log_.roll();
  log_.resume(mark, summary.position, std::nullopt);
  if (const Status written = write_base(link); !written) {
    log_.resume(summary.mark(), summary.position, writable ? Doubt() : writable.error());
    log_.roll();
    return Failure(written.error());
  }
  log::warning("lhashd has given up the chain at grant {}; it goes on from grant {}",
               summary.sequence, sequence);
  return Head{sequence, std::string(link.receipt.grant.bytes())};
}

Result<Restarter::Restarted> Restarter::restart(std::string_view statement) {
  ASSIGN(const Signed subject, Signed::parse(statement));
  ASSIGN(const Restart order, Restart::verify(config_.site, config_.lhashd_key, subject));
  const std::lock_guard lock(mutex_);
  const auto no_seals = sealer_.pause();
  const auto no_compaction = compactor_.pause();
  ASSIGN(std::string grant, earlier_grant(subject));
  if (grant.empty()) {
    TRY(check_offer(order.roots));
    TRY(keeper_.rebuild_after([&](Index& index) -> Result<Head> {
      ASSIGN(Head head, replace_chain(index.summary(), order.sequence, subject));
      grant = head.grant;
      return head;
    }));
  }
  if (const Status cleared = clear(); !cleared) log::warning("{}", cleared.error().message);
  ASSIGN(const Signed granted, Signed::parse(grant));
  const Seal seal{{order.sequence, granted.digest()}, order.roots};
  return Restarted{std::move(grant),
                   std::string(Signed::sign(seal.encode(config_.site), config_.identity).bytes())};
}

}  // namespace safius::storaged
