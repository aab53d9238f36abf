#include "storaged/granter.h"

#include "common/log.h"

namespace safius::storaged {
namespace {

constexpr size_t kMaxGroupOperations = 2 * kMaxBatchOperations;

}  // namespace

struct Granter::Job {
  Binding& binding;
  const Signed& statement;
  const Request& request;
  Result<std::string> grant;
  bool done = false;
};

// The links that one sync will make durable.
struct Granter::Group {
  Transaction transaction;
  uint64_t epoch = 0;
  uint64_t free_bytes = 0;  // once its links are written
  std::vector<Link> links;
  std::vector<PackPin> pins;
  std::map<const Binding*, uint64_t> stored_bytes;  // by streams of users with a quota
};

Granter::Granter(const Config& config, const Sizing& sizing, PackLog& log, IndexKeeper& keeper,
                 RuleBook& rules, const Space& space, Streams& streams)
    : config_(config),
      sizing_(sizing),
      log_(log),
      keeper_(keeper),
      rules_(rules),
      space_(space),
      streams_(streams) {}

Result<std::string> Granter::grant_request(const PublicKey& peer, Binding& binding,
                                           std::string_view statement, Turn& turn) {
  ASSIGN(const Signed subject, Signed::parse(statement));
  ASSIGN(const Request request, Request::verify(config_.site, subject));
  if (request.signer != peer) {
    return fail(Errc::kDenied, "the request is signed by {}, which is not this connection's key",
                request.signer.hex());
  }
  Job job{binding, subject, request};
  std::unique_lock lock(mutex_);
  waiting_.push_back(&job);
  lock.unlock();
  turn.release();

  // Whoever finds nobody at work does the work of all who wait.
  lock.lock();
  while (true) {
    group_done_.wait(lock, [&] { return job.done || !leading_; });
    if (job.done) return std::move(job.grant);
    leading_ = true;
    const std::vector<Job*> jobs = take_jobs();
    lock.unlock();
    const Status granted = keeper_.write([&](Index& index) { return grant_all(index, jobs); });
    lock.lock();
    for (Job* each : jobs) {
      if (!granted) each->grant = Failure(granted.error());
      each->done = true;
    }
    leading_ = false;
    group_done_.notify_all();
  }
}

std::vector<Granter::Job*> Granter::take_jobs() {
  std::vector<Job*> jobs;
  for (size_t operations = 0; !waiting_.empty() && operations < kMaxGroupOperations;) {
    jobs.push_back(waiting_.front());
    waiting_.pop_front();
    operations += jobs.back()->request.operations.size();
  }
  return jobs;
}

Status Granter::grant_all(Index& index, std::span<Job* const> jobs) {
  Group group{Transaction(index), log_.epoch()};
  ASSIGN(group.free_bytes, space_.free_bytes());
  for (Job* job : jobs) {
    job->grant = judge(group, *job);
    if (!job->grant && index.damaged()) return Failure(job->grant.error());
  }
  if (!group.links.empty()) TRY(make_durable(group));
  for (Job* job : jobs) {
    if (job->grant) streams_.release(job->binding, job->request);
  }
  return {};
}

Result<std::string> Granter::judge(Group& group, const Job& job) {
  const Request& request = job.request;
  ASSIGN(const UserId user, rules_.user_of(request.signer));
  if (user != request.user) {
    return fail(Errc::kDenied, "the signer acts for user {}, not user {}", raw(user),
                raw(request.user));
  }
  TRY(streams_.check(job.binding, request));
  ASSIGN(const auto next_count,
         read_fact<uint64_t>(group.transaction, fact_key(Fact::kStream, user, request.nonce)));
  if (request.first_count < next_count) {
    ASSIGN(StreamRow last, group.transaction.stream({user, request.nonce}));
    if (last.request.starts_with(job.statement.body())) return std::move(last.grant);
    return fail(Errc::kStale, "the request is a replay: it starts at count {}, and {} is next",
                request.first_count, next_count);
  }
  if (request.first_count > next_count) {
    return fail(Errc::kInvalid,
                "the request is out of order: it starts at count {}, and {} is next",
                request.first_count, next_count);
  }
  TRY(rules_.check_access(request));
  TRY(log_.check_writable());
  TRY(check_room(group, job));
  ASSIGN(Streams::Claim claim, streams_.claim(job.binding, request, group.epoch));
  TRY(check_quota(group, job));
  TRY(group.transaction.apply(request, claim.locations));

  group.free_bytes -= request_cost(job.statement.bytes().size());
  group.pins.insert(group.pins.end(), claim.pins.begin(), claim.pins.end());
  const Link& link = add_link(group, job.statement, std::move(claim.locations));
  group.transaction.keep(request, link.sequence, link.receipt);
  if (const size_t ignored = group.transaction.ignored_frees(); ignored > 0) {
    log::warning("grant {} ignores {} frees: their inodes have moved where user {} may not write",
                 link.sequence, ignored, raw(user));
  }
  return std::string(link.receipt.grant.bytes());
}

// What a link takes of the reserve comes back only after a prune.
Status Granter::check_room(Group& group, const Job& job) const {
  const uint64_t left = less_or_zero(group.free_bytes, request_cost(job.statement.bytes().size()));
  if (left >= sizing_.reserve_bytes / 2) return {};
  if (left < sizing_.floor_bytes) {
    return fail(Errc::kNoSpace, "the store is too full to record a request; give storaged room");
  }
  // What lies between is for deleting, which frees of nothing must not use up.
  size_t idle = 0;
  for (const auto& [kind, block] : job.request.operations) {
    if (kind != OperationKind::kFree) continue;
    ASSIGN(const BlockRow* const row, group.transaction.block(block.address));
    LedgerEntry after = row->entry;
    ASSIGN(const auto access, group.transaction.access_where_moved(block.inode, job.request.user));
    TRY(after.apply({kind, block}, job.request.user, access));
    if (row->salvaged_size == 0 && after == row->entry) ++idle;
  }
  if (2 * idle <= job.request.operations.size()) return {};
  return fail(Errc::kNoSpace,
              "the store is full, and most of the request frees nothing; delete something, or give "
              "storaged room");
}

Status Granter::check_quota(Group& group, const Job& job) {
  const Request& request = job.request;
  const std::optional<uint64_t> quota = rules_.quota(request.user);
  if (!quota) return {};
  uint64_t bytes = 0;
  for (const auto& [kind, block] : request.operations) {
    if (kind == OperationKind::kStore) bytes += block.size;
  }
  uint64_t& earlier = group.stored_bytes[&job.binding];
  const uint64_t covered = less_or_zero(streams_.covered_bytes(job.binding), earlier);
  if (bytes > covered) {
    ASSIGN(const Amount before,
           read_fact<Amount>(group.transaction, fact_key(Fact::kUsage, request.user)));
    ASSIGN(const uint64_t after, group.transaction.used_bytes_after(request));
    TRY(streams_.overdraw(job.binding, {*quota, before.bytes}, covered, after));
  }
  earlier += bytes;
  return {};
}

const Link& Granter::add_link(Group& group, const Signed& subject,
                              std::vector<Location> stored) const {
  const Summary& summary = group.transaction.summary();
  const Grant grant{
      config_.identity.public_key(), summary.sequence + group.links.size() + 1,
      group.links.empty() ? summary.head_digest : group.links.back().receipt.grant.digest(),
      subject.digest(), rules_.hash()};
  group.links.push_back({grant.sequence,
                         {subject, Signed::sign(grant.encode(config_.site), config_.identity)},
                         std::move(stored)});
  return group.links.back();
}

Status Granter::make_durable(Group& group) {
  std::vector<std::string> bodies;
  bodies.reserve(group.links.size());
  std::vector<Record> records;
  for (const Link& link : group.links) {
    const ByteView body = bytes_of(bodies.emplace_back(link.encode()));
    records.push_back({RecordHeader::covering(RecordKind::kLink, body), {}, body});
  }
  ASSIGN(const auto appended, log_.append_links(records, group.links.back(), group.epoch));
  TRY(group.transaction.sync_log(log_, group.epoch));

  Location at = appended.first;
  for (size_t i = 0; i < records.size(); ++i) {
    group.transaction.add_link(group.links[i], records[i].header, at);
    at = at.after(records[i].header.record_bytes());
  }
  // The packs have the links now, so they are granted whatever becomes of the index.
  if (const Status indexed = group.transaction.commit(Durability::kLazy); !indexed) {
    log::error("{}; requests are refused until it can be written", indexed.error().message);
  }
  return {};
}

Result<std::string> Granter::earlier_grant(Index& index, uint64_t incarnation,
                                           const Signed& subject) {
  ASSIGN(const auto row, index.get(key_of(Table::kRules, incarnation)));
  if (row) {
    ByteReader reader(*row);
    ASSIGN(const Receipt receipt, Receipt::read_from(reader));
    if (receipt.subject.digest() == subject.digest()) return std::string(receipt.grant.bytes());
  }
  return fail(Errc::kStale, "another rule change already has incarnation {}", incarnation);
}

Result<Receipt> Granter::grant_alone(Index& index, const Subject& subject,
                                     const Signed& statement) {
  TRY(log_.check_writable());
  Group group{Transaction(index), log_.epoch()};
  TRY(group.transaction.apply(subject));
  const Link& link = add_link(group, statement, {});
  group.transaction.keep(subject, link.sequence, link.receipt);
  TRY(make_durable(group));
  return link.receipt;
}

Result<std::string> Granter::grant_order(std::string_view statement) {
  ASSIGN(const Signed subject, Signed::parse(statement));
  ASSIGN(const Subject order, Order::verify(config_.site, config_.lhashd_key, subject));
  std::string grant;
  TRY(keeper_.write([&](Index& index) -> Status {
    ASSIGN(const Receipt receipt, grant_alone(index, order, subject));
    grant = receipt.grant.bytes();
    return {};
  }));
  return grant;
}

Result<std::string> Granter::grant_rule_change(std::string_view statement) {
  ASSIGN(const Signed subject, Signed::parse(statement));
  ASSIGN(const RuleChange change, RuleChange::verify(config_.site, config_.lhashd_key, subject));
  std::string grant;
  const auto append = [&](Index& index) -> Status {
    if (change.incarnation <= rules_.incarnation()) {
      ASSIGN(grant, earlier_grant(index, change.incarnation, subject));
      return {};
    }
    TRY(rules_.check(change));
    ASSIGN(const Receipt receipt, grant_alone(index, change, subject));
    rules_.apply(change, receipt);
    grant = receipt.grant.bytes();
    return {};
  };
  TRY(keeper_.write(append));
  return grant;
}

}  // namespace safius::storaged
