#pragma once

#include <sys/stat.h>

#include <condition_variable>
#include <cstdint>
#include <functional>
#include <mutex>
#include <optional>
#include <string>
#include <string_view>
#include <unordered_map>

#include "fs/names.h"

namespace safius::fs {

// Messages to the kernel. Each also makes it ignore the attributes in replies that are on their way
// for that inode.
class KernelNotifier {
 public:
  virtual ~KernelNotifier() = default;

  // Takes no lock that a request can hold.
  virtual void drop_attributes(InodeNumber inode) = 0;

  // These two wait for reads and writes of the pages, so the caller must hold no pin.

  // Also raises the kernel's size to cover the byte. Nothing else does, apart from a reply.
  virtual void store_byte(InodeNumber inode, uint64_t offset, uint8_t byte) = 0;
  // A `length` of 0 reaches to the end.
  virtual void drop_pages(InodeNumber inode, uint64_t offset, uint64_t length) = 0;
};

// An inode as seen under a pin, for a reply that is sent after the pin has gone.
struct Sighting {
  struct stat status {};
  uint64_t stamp = 0;
  Instant valid_until;           // of the attributes
  bool has_stale_pages = false;  // the kernel may hold bytes that another fileserver has replaced
  bool must_be_applied = false;  // the kernel would go wrong if it ignored these attributes
  bool drops_pages = false;      // the kernel drops its pages by itself on applying them

  InodeNumber inode() const { return InodeNumber{status.st_ino}; }
};

// A name as the kernel has it.
struct KernelName {
  uint64_t parent = 0;  // a node id
  std::string_view name;
};

// What the kernel must do with the name that it has for an inode, to take another in.
enum class NameChange : uint8_t {
  kNone,
  kRename,  // which cannot fail
  kMove,    // of a directory, to another parent
  kLoop,    // the same, to a parent that the kernel has inside that directory
};

// What the kernel knows of each inode, and for how long it has been told that it may rely on that.
// A time-out is a promise: the lock behind it stays here until it has run out or been withdrawn.
// A recalled inode is contended for a while and gets no promises, so that mounts which take turns
// never wait for one. Thread-safe.
//
// `thread` is the kernel's id for the thread that made a request.
class KernelCache : public CacheObserver {
 public:
  static constexpr Duration kAttributeTimeout = std::chrono::seconds(1);
  static constexpr Duration kEntryTimeout = std::chrono::milliseconds(250);
  static constexpr Duration kContendedTime = std::chrono::seconds(10);
  // How long the kernel is given to take a reply in, and to round a time-out up.
  static constexpr Duration kSettleTime = std::chrono::milliseconds(50);

  // `manager` has the locks behind the promises. It is null on a shared mount, where none are made:
  // the kernel would answer one uid from what another was told.
  KernelCache(VolumeManager* manager, Clock& clock, KernelNotifier& kernel);
  // For the root, which the kernel never forgets.
  void keep(InodeNumber inode);

  // Under a pin. see_linked() also counts one of the kernel's references, which forget() returns.
  Sighting see(const Inode& inode, uint32_t thread);
  Sighting see_linked(const Inode& inode, InodeNumber directory, uint32_t thread);
  // Under a pin, for a reply that carries no attributes. Only fit for drop_stale_pages().
  Sighting see_for_open(const Inode& inode);
  // Under a pin on a directory: until when what it now holds can be promised.
  Instant see_entries() const { return deadline(kEntryTimeout); }

  // Under a pin. Only inodes with one name are followed.
  NameChange change_for(const Inode& inode, KernelName name);
  // Under a pin, after see_linked(). A kMove counts as still to be made until move_succeeded().
  void named(const Inode& inode, KernelName name, NameChange change);
  void move_succeeded(InodeNumber inode, KernelName name);
  // After a rename on this mount.
  void renamed(InodeNumber inode, KernelName from, KernelName to);

  // Under a pin. The kernel is to have a second node for `inode`, and does not keep the two in
  // step, so nothing is promised of it until forget_stand_in().
  void add_stand_in(InodeNumber inode);
  void forget_stand_in(InodeNumber inode);
  // Returns when no promise about `inode` is left.
  void withdraw_promises(InodeNumber inode);

  // The time-outs for a reply, which must be sent at once.
  Duration promise_attributes(const Sighting& sighting);
  Duration promise_entry(InodeNumber directory, Instant valid_until);
  // Under pins on both. The kernel keeps an entry's time-out when it renames it.
  void entries_moved(InodeNumber one_directory, InodeNumber other_directory);
  // Under a pin. The kernel keeps ACLs until it next asks for attributes or is told to drop them.
  void acl_sent(InodeNumber inode);
  void acls_dropped(InodeNumber inode);
  bool is_contended(InodeNumber inode);

  // Under a pin: the kernel may read pages of `inode` from now on.
  void pages_wanted(const Inode& inode);
  // Under a pin, for a read that falls short: the kernel may take its end for the size.
  void end_reached(const Inode& inode);
  // Under an exclusive pin, after a change that the kernel's pages will follow. Returns whether it
  // may have any.
  bool pages_changed(const Inode& inode, uint64_t stamp_before);
  // Takes the pin of the sighting, which must be the caller's only one. It costs the reply its
  // attributes, apart from a size that has grown. False if the caller must look again, because it
  // waited for another thread that dropped the pages for other contents.
  Result<bool> drop_stale_pages(Pin pin, const Sighting& sighting, uint32_t thread);

  // Open files are numbered in order. Those opened before a loss are no longer usable.
  uint64_t next_open_number();
  Status check_open_number(InodeNumber inode, uint64_t number);
  Status check_nothing_lost_since(uint64_t open_number);

  // Runs `reap` once the kernel has forgotten the orphan.
  void orphaned(InodeNumber inode, std::function<void()> reap);
  void forget(InodeNumber inode, uint64_t references);
  void forget_all();

  Instant on_recall(InodeNumber inode, LockMode keep) override;
  void on_loss(InodeNumber inode) override;

 private:
  struct Node {
    uint64_t references = 0;
    uint64_t first_usable_open = 0;

    Instant attributes_sent;
    Instant attributes_until;
    Instant entries_until;
    Instant contended_until;

    // What the kernel was last told.
    uint64_t size = 0;
    WallTime modified;
    uint32_t mode = 0;
    uint32_t uid = 0;
    uint32_t gid = 0;
    // The kernel may have ignored any of those replies, but its size is no less than this.
    uint64_t least_size = UINT64_MAX;

    // The last reply that had to be applied, which an invalidation must not overtake.
    uint32_t vital_thread = 0;
    Instant vital_sent;

    // Where the kernel last found it, unless `name` is empty.
    uint64_t parent = 0;
    std::string name;
    uint32_t stand_ins = 0;  // each has one of the references
    bool may_be_elsewhere = false;

    uint64_t page_stamp = 0;  // the contents that the kernel's pages belong to
    bool has_pages = false;
    bool has_lost_pages = false;
    bool is_dropping_pages = false;
    bool has_acls = false;

    bool is_at(KernelName place) const { return parent == place.parent && name == place.name; }
    bool is_contended(Instant now) const { return stand_ins > 0 || now < contended_until; }
    bool has_stale_pages(uint64_t stamp) const {
      return has_pages && (has_lost_pages || page_stamp != stamp);
    }
  };
  static_assert(sizeof(Node) <= 200);

  Instant deadline(Duration timeout) const;
  Node* find(InodeNumber inode);
  Node& add_reference(InodeNumber inode);
  void resize_block_cache();
  bool is_within(uint64_t parent, InodeNumber directory);
  void compare_pages(Node& node, Sighting& sighting, uint32_t thread);
  Result<bool> await_dropped_pages(const Sighting& sighting);
  // Returns when to try again, if a promise is left.
  std::optional<Instant> try_to_withdraw(InodeNumber inode);

  VolumeManager* const manager_;
  Clock& clock_;
  KernelNotifier& kernel_;

  std::mutex mutex_;
  std::condition_variable pages_dropped_;
  std::unordered_map<InodeNumber, Node> nodes_;
  std::unordered_map<InodeNumber, std::function<void()>> orphans_;
  uint64_t opens_ = 0;
  uint64_t opens_before_last_loss_ = 0;
};

}  // namespace safius::fs
