#include "tests/sim/examination.h"

#include <algorithm>

#include "common/os/interrupt.h"
#include "common/wire/court.pb.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/operators.pb.h"
#include "common/wire/snapshot.pb.h"
#include "common/wire/storage.pb.h"
#include "lhashd/proof/verifier.h"
#include "tests/sim/application.h"
#include "tests/sim/faults.h"
#include "tests/sim/parties.h"
#include "tests/sim/world/dice.h"
#include "tests/sim/world/report.h"

namespace safius::sim {
namespace {

constexpr Duration kPoll = std::chrono::milliseconds(250);
constexpr uint64_t kTopInodes = 2;

// A connection that was open at a power cut takes three leases to fail, and a crash or a pause
// lasts as long.
void await_servers(Site& site) {
  sleep_for(3 * site.plan.lease + kPoll);
  for (int tries = 0; tries < 40 && !(site.call_lhashd() && site.call_storaged()); ++tries) {
    sleep_for(kPoll);
  }
}

// As a new fileserver, with nothing cached.
Status read_all(Site& site, const std::string& snapshot = {}) {
  Profile profile = site.profile_of(Person::kAdmin);
  profile.snapshot = snapshot;
  ASSIGN(const auto manager, VolumeManager::start(own_env(), profile, "reader"));
  Application reader(site, *manager);
  if (snapshot.empty()) {
    TRY(reader.read_everything());
  } else {
    TRY(reader.read_everything(site.snapshots.at(snapshot)));
    tally("model: a snapshot is read whole");
  }
  return site.plan.destroys_data() ? Status() : reader.close();
}

Status read_all_with_snapshots(Site& site) {
  TRY(read_all(site));
  for (const auto& [name, asked] : site.snapshots) TRY(read_all(site, name));
  return {};
}

std::string fetch_proof(LhashLine& line, uint64_t number) {
  court::GetProofCall call;
  call.set_number(number);
  std::string proof;
  for (court::GetProofReply reply;; call.set_offset(proof.size())) {
    works("fetching a proof", line.call(court::GET_PROOF, call, reply));
    if (reply.piece().empty()) return proof;
    proof += reply.piece();
  }
}

// Every proof must hold, and nobody but the traitor may be named.
std::vector<Verdict> check_findings(Site& site, LhashLine& line) {
  const std::string traitor = site.plan.has_hostile_store() ? "storaged" : "mallory";
  court::ListFindingsCall call;
  court::ListFindingsReply listed;
  std::vector<Verdict> verdicts;
  do {
    works("listing findings", line.call(court::LIST_FINDINGS, call, listed));
    for (const court::Finding& finding : listed.findings()) {
      call.set_after_number(finding.number());
      trace("finding {}: {}", finding.kind(), finding.explanation());
      if (finding.proof_bytes() == 0) {
        if (finding.kind() == "unresponsive" || site.plan.has_hostile_store()) continue;
        broken("accountable", "an honest store is suspected: {}", finding.explanation());
      }
      const auto verdict = verify_proof(site.public_keys(), fetch_proof(line, finding.number()));
      if (!verdict) broken("accountable", "a proof fails: {}", verdict.error().message);
      if (site.plan.traitor == Traitor::kNone || verdict->guilty != std::vector{traitor}) {
        broken("accountable", "an honest party is blamed: {}", verdict->explanation);
      }
      tally(fmt::format("verdicts: {}", name_of(verdict->offence)));
      verdicts.push_back(*verdict);
    }
  } while (listed.more());
  return verdicts;
}

// The first block that cannot be read must be proved against storaged.
void examine_ruins(Site& site) {
  await_servers(site);
  const auto read_all = [&] {
    const InterruptScope scope([limit = now() + 20 * site.plan.lease] { return now() > limit; });
    return read_all_with_snapshots(site);
  };
  Status read = read_all();
  const auto line = works("connecting", site.call_lhashd());
  // A store that has lost its rules has every block and admits nobody, until a prune mends it.
  if (!read && read.error().code == Errc::kDenied) {
    std::ignore = order(*line, court::PRUNE);
    read = read_all();
  }
  const Status audited = order(*line, operators::AUDIT);
  const std::vector<Verdict> verdicts = check_findings(site, *line);
  if (read) return tally("traitors: all is readable in spite of storaged");
  // The other offences put the whole chain in doubt, and not every error names its block.
  const auto explains = [&error = read.error().message](const Verdict& verdict) {
    return verdict.offence != Offence::kLostBlock || error.find("block ") == std::string::npos ||
           error.find(verdict.block.address.hex()) != std::string::npos;
  };
  if (std::any_of(verdicts.begin(), verdicts.end(), explains)) {
    return tally("traitors: a loss is proved");
  }
  broken("accountable", "a loss has no proof: {}; the audit says {}", read.error().message,
         audited ? "nothing" : audited.error().message);
}

// Recovery that failed during the faults is tried again by the next fileserver of its profile.
void recover_logs(Site& site, Machine& machine) {
  for (const Person person : {Person::kAdmin, Person::kBob}) {
    const Profile profile = site.profile_of(person);
    const auto has_log = [&] {
      const auto names =
          machine.disk.list(profile.logs_path()).value_or(std::vector<std::string>());
      return std::any_of(names.begin(), names.end(), [](const std::string& name) {
        return name.ends_with(".log") || name.ends_with(".stale");
      });
    };
    if (!has_log()) continue;
    machine.run([&] {
      works("close", works("start", VolumeManager::start(own_env(), profile, "gc"))->close());
    });
    if (has_log()) broken("progress", "{} has a log that is never recovered", machine.name());
  }
}

void check_nothing_leaked(Site& site, LhashLine& line) {
  snapshot::ListReply listed;
  works("listing snapshots", line.call(snapshot::LIST, snapshot::Empty(), listed));
  for (const auto& each : listed.snapshots()) {
    snapshot::NameCall call;
    call.set_name(each.name());
    works("deleting a snapshot", order(line, snapshot::DELETE, call));
  }
  const auto manager =
      works("start", VolumeManager::start(own_env(), site.profile_of(Person::kAdmin), "cleaner"));
  Application cleaner(site, *manager);
  works("deleting everything", cleaner.delete_everything());
  works("close", cleaner.close());
  works("the last checkpoint", order(line, snapshot::RELEASE_SPACE));

  storage::StatusReply store;
  works("status", works("connecting", site.call_storaged())
                      ->call(storage::STATUS, storage::StatusCall(), store));
  lhash::StatusReply tables;
  works("status", line.call(lhash::STATUS, lhash::Empty(), tables));
  if (store.blocks() != kTopInodes || store.references() != kTopInodes ||
      store.held_blocks() != 0 || tables.inodes() != kTopInodes || tables.orphans() != 0) {
    broken("no leak", "with {} inodes left, there are {} blocks, {} references, {} held, {} inodes",
           kTopInodes, store.blocks(), store.references(), store.held_blocks(), tables.inodes());
  }
  tally("model: no block has leaked");
}

void examine_whole_site(Site& site) {
  // A hold could keep a block that was freed by mistake, and a pack one that was dropped.
  works("a checkpoint", do_chore(site, Chore::kCheckpoint));
  works("a compaction", do_chore(site, Chore::kCompaction));
  if (const Status read = read_all_with_snapshots(site); !read) {
    broken("durable", "committed data cannot be read: {}", read.error().message);
  }
  const auto line = works("connecting", site.call_lhashd());
  operators::AuditReply audit;
  works("the audit", line->call(operators::AUDIT, operators::AuditCall(), audit));
  if (audit.lost_blocks() > 0) broken("durable", "the audit misses {} blocks", audit.lost_blocks());
  if (!site.may_leak) check_nothing_leaked(site, *line);
  check_findings(site, *line);
}

}  // namespace

void examine(Site& site) {
  trace("the faults are over");
  set_jitter({site.plan.jitter.switch_one_in});
  if (site.plan.destroys_data()) {
    for (Machine& machine : site.fileservers) {
      machine.retire();
      machine.kill({});
    }
    site.desk.kill({});
    site.desk.run([&] { examine_ruins(site); });
    pass();
  }

  while (site.desk.is_running()) sleep_for(kPoll);
  site.desk.run([&] {
    await_servers(site);
    if (site.plan.revocations) works("sharing", set_access_of_bob(site, Access::kWrite));
  });
  site.is_calm = true;
  for (Machine& machine : site.fileservers) {
    while (!machine.is_retired() || machine.is_running()) sleep_for(kPoll);
  }
  tally("model: work resumes");
  for (Machine& machine : site.fileservers) recover_logs(site, machine);
  const bool cuts_power = dice.one_in(2);
  if (cuts_power) cut_all_power(site, Loss::kAll);
  site.desk.run([&] {
    if (cuts_power) await_servers(site);
    examine_whole_site(site);
  });
  pass();
}

}  // namespace safius::sim
