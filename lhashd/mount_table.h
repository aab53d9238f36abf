#pragma once

#include <condition_variable>
#include <cstdint>
#include <map>
#include <memory>
#include <mutex>
#include <set>
#include <string>
#include <unordered_map>
#include <vector>

#include "common/wire/rpc_server.h"
#include "lhashd/tables.h"

namespace safius::lhashd {

// One run of one fileserver. Core::mutex guards it. `id`, `user_name` and the row's nonce and
// user never change, and `progress` and the row's key change only in the hands of whoever set
// `busy`.
struct Mount {
  MountId id{};
  MountRow row;  // as it is to be written
  ProgressRow progress;
  std::string user_name;

  std::shared_ptr<ClientLink> link;  // null while it is not connected
  Instant expires{};
  Duration lease{};                  // as its last ATTACH was told
  uint64_t key_expires_seconds = 0;  // 0 if never
  uint64_t renewals = 0;
  std::string fault;  // why it cannot commit, by its own word
  uint64_t attachments = 0;
  bool lapsed = true;
  bool busy = false;       // one attach, commit, deposit, creation or retirement runs at a time
  bool attaching = false;  // it cannot lapse meanwhile
  bool retired = false;
  bool key_ended = false;    // since it last attached
  bool lost_access = false;  // likewise
  bool cut_off = false;      // it may not resume before it has lapsed

  // Those that it has fetched, locked or committed in since it last attached.
  std::set<FilegroupId> used_filegroups;

  bool locks_known = false;    // the lock table has had all its locks since lhashd started
  bool was_exposed = false;    // when lhashd started
  bool reclaimed = false;      // on this connection
  bool lost_claims = false;    // likewise
  bool reclaim_waits = false;  // for the claims of other mounts
};

// All mounts that have not retired. The caller holds Core::mutex.
class MountTable {
 public:
  MountTable(Journal& journal, std::condition_variable& changed)
      : journal_(journal), changed_(changed) {}
  Status load();

  const std::map<MountId, std::shared_ptr<Mount>>& all() const { return by_id_; }
  Mount& at(MountId id) const { return *by_id_.at(id); }
  std::shared_ptr<Mount> find(const Nonce& nonce) const;
  std::vector<std::shared_ptr<Mount>> of_user(UserId user) const;
  // How many with this key have a lease that may be running.
  uint32_t count_running(UserId user, const PublicKey& key) const;
  Tally tally() const;
  // Those in doubt that are not durably exposed.
  const std::set<MountId>& sheltered() const { return sheltered_; }

  // None of these changes is durable before persist().
  Result<std::shared_ptr<Mount>> add(const Nonce& nonce, const PublicKey& key, UserId user);
  void mark_changed(const Mount& mount) { changed_rows_.insert(mount.id); }
  void cast_doubt(Mount& mount);
  void lift_doubt(Mount& mount);
  void expose(Mount& mount);
  // The mount stays in the table until forget().
  void retire(Mount& mount);

  // Makes every change so far durable, with `lock` released while it writes.
  Status persist(std::unique_lock<std::mutex>& lock);
  void forget(const Mount& mount);

 private:
  Result<std::shared_ptr<Mount>> insert(MountId id, MountRow row);

  Journal& journal_;
  std::condition_variable& changed_;
  TotalsRow totals_;
  std::map<MountId, std::shared_ptr<Mount>> by_id_;
  std::unordered_map<Nonce, std::shared_ptr<Mount>> by_nonce_;
  std::map<UserId, std::set<MountId>> by_user_;
  std::set<MountId> changed_rows_;
  std::set<MountId> sheltered_;
  bool persisting_ = false;
};

}  // namespace safius::lhashd
