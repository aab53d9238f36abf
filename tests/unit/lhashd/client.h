#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "common/statements/commit.h"
#include "common/statements/request.h"
#include "common/wire/lhash.pb.h"
#include "common/wire/people.pb.h"
#include "tests/unit/lhashd/site.h"

namespace safius::lhashd {

using lhash::AttachCall;
using lhash::LockReply;
using Inodes = std::vector<InodeNumber>;
using Recalls = std::vector<std::pair<InodeNumber, LockMode>>;

inline constexpr LockMode kNone = LockMode::kNone;
inline constexpr LockMode kShared = LockMode::kShared;
inline constexpr LockMode kExclusive = LockMode::kExclusive;

struct LockOptions {
  bool hold = false;
  bool no_wait = false;
};

struct Claim {
  InodeNumber inode{};
  LockMode mode = kExclusive;
  bool hold = false;
};

// A commit before it is signed, with its receipts.
struct Draft {
  Commit commit;
  std::vector<Receipt> receipts;

  void add(const Receipt& receipt);
};

lhash::RangeLock range(InodeNumber inode, uint64_t owner, LockMode mode, uint64_t first = 0,
                       uint64_t last = 99);
std::string encode_receipts(const std::vector<Receipt>& receipts);

// A fileserver that the test drives one frame at a time. It remembers the idata that it has seen.
class Client {
 public:
  Client(Site& site, Identity key, std::string name);

  // Opens a new connection, and returns the old one.
  std::unique_ptr<Channel> connect();
  void hang_up();
  bool is_disconnected();

  uint32_t send(uint16_t method, const Message& header, std::string_view payload = "");
  uint32_t send_frame(FrameKind kind, uint16_t method, std::string_view header,
                      std::string_view payload = "");
  Status await(uint32_t id, Message& reply);
  template <typename Reply = lhash::Empty>
  Result<Reply> await(uint32_t id) {
    Reply reply;
    TRY(await(id, reply));
    return reply;
  }
  template <typename Reply = lhash::Empty>
  Result<Reply> call(uint16_t method, const Message& header, std::string_view payload = "") {
    return await<Reply>(send(method, header, payload));
  }
  // These first let everything that lhashd has already posted arrive.
  bool is_answered(uint32_t id);
  Recalls recalls();
  std::vector<Frame> notices(uint16_t method);

  AttachCall attach_call(AttachCall::Purpose purpose) const;
  // On a new connection.
  Result<lhash::AttachReply> attach(const AttachCall& call);
  Result<lhash::AttachReply> attach(AttachCall::Purpose purpose);
  lhash::ReclaimCall reclaim_call(const std::vector<Claim>& claims);
  lhash::ReclaimReply reclaim(const std::vector<Claim>& claims = {});
  // Attaches, reclaims, and returns the lost inodes.
  Inodes resume(const std::vector<Claim>& claims = {});
  Status renew();
  Status retire();
  lhash::StatusReply status();

  uint32_t ask(const Inodes& inodes, LockMode mode, LockOptions options = {});
  LockReply::Entry answer(uint32_t id);
  LockReply::Entry lock(InodeNumber inode, LockMode mode, LockOptions options = {});
  LockReply::Outcome try_lock(InodeNumber inode, LockMode mode);
  // With the latest ticket. Returns once lhashd has handled it.
  void release(InodeNumber inode, LockMode keep = kNone);
  uint32_t ask_range(const lhash::RangeLock& lock, lhash::RangeLockCall::Action action);
  Result<lhash::RangeLockReply> lock_range(
      const lhash::RangeLock& lock,
      lhash::RangeLockCall::Action action = lhash::RangeLockCall::TRY);

  InodeNumber next_inode() { return make_inode_number(mount, ++counter); }
  InodeChange creation(InodeNumber inode, FilegroupId filegroup) const;
  InodeChange change(InodeNumber inode, InodeState state = InodeState::kLive) const;
  Signed request(const std::vector<Operation>& operations);
  // Has the new blocks granted.
  Draft draft(const std::vector<InodeChange>& changes);
  std::string payload(const Draft& draft) const;
  Status commit(const Draft& draft);
  Status commit(const std::vector<InodeChange>& changes) { return commit(draft(changes)); }
  void note_applied(const Draft& draft);
  Status deposit(const std::vector<Receipt>& receipts);
  InodeNumber create(FilegroupId filegroup);

  lhash::CreateFilegroupCall filegroup_call(const std::string& name,
                                            lhash::FilegroupKind kind = lhash::SHARE);
  Result<lhash::Filegroup> create_filegroup(const lhash::CreateFilegroupCall& call);
  // With its top inode committed.
  lhash::Filegroup make_filegroup(const std::string& name,
                                  lhash::FilegroupKind kind = lhash::SHARE);
  Result<lhash::Filegroup> get_filegroup(const std::string& name, uint32_t id = 0);

  Identity identity;
  std::string label;
  Nonce nonce = system_random().make<Nonce>();
  MountId mount{};
  UserId user{};
  uint64_t txid = 0;
  uint32_t counter = 0;
  std::map<InodeNumber, Idata> idata;
  std::map<InodeNumber, uint64_t> tickets;

 private:
  Status receive();

  Site& site_;
  std::unique_ptr<Channel> channel_;
  uint32_t last_id_ = 0;
  uint64_t operations_ = 0;
  std::map<uint32_t, Frame> replies_;
  std::vector<Frame> notices_;
  std::map<uint32_t, InodeNumber> asked_;
};

// Three mounts of the administrator. `a` has made a filegroup, and holds the lock of `file` in it.
class Mounts : public ::testing::Test {
 protected:
  Mounts();

  Client started(const Identity& identity, const std::string& label);
  // With no mount.
  Client connected(const Identity& identity);
  // `a` invites, for a day. These two return the invite's key and the party's.
  Identity invite(people::PartyKind kind, const std::string& name);
  Identity enrol(people::PartyKind kind, const std::string& name);
  Result<people::Party> join(const Identity& invitation, const Identity& key);
  // Enrols a user with this access to `filegroup`.
  Identity add_user(const std::string& name, Access access);
  // For `filegroup`, with wraps for the user's recipients as they are now.
  people::SetMemberCall member_call(const std::string& name, Access access);
  // `a` makes a volume, and keeps its lock. Returns its top inode.
  InodeNumber make_volume();
  // Lets one lease and more pass, in which only `alive` renew.
  void outlive(const std::vector<Client*>& alive);

  Site site;
  Client a = started(site.admin, "host-a");
  Client b = started(site.admin, "host-b");
  Client c = started(site.admin, "host-c");
  FilegroupId filegroup{};
  InodeNumber top{};
  InodeNumber file{};
};

}  // namespace safius::lhashd
