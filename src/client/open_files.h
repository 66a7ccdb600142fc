#pragma once

#include <list>
#include <map>
#include <unordered_map>
#include <vector>

#include "base/clock.h"
#include "base/ids.h"
#include "client/read_ahead.h"
#include "proto/records.pb.h"

namespace hither::client {

enum class HandleId : std::uint64_t;

/// One open() of a file.
struct Handle {
  InodeId inode{};
  ReadAhead read_ahead;
  bool wrote = false;
  bool sync_fails = false;   ///< The next fsync reports a conflict.
  bool writes_fail = false;  ///< What it wrote went to a conflict copy, and the file is now someone else's.
  bool lost_lock = false;    ///< Everything fails.

  [[nodiscard]] bool may_write() const { return !lost_lock && !writes_fail; }
};

/// This client's locks on one file.
class LockSet {
 public:
  /// A lock of another owner that stands in the way.
  [[nodiscard]] const proto::Lock* find_conflict(const proto::Lock& wanted) const;

  /// Replaces what its owner holds in its range.
  void set(const proto::Lock& lock, HandleId handle, std::int32_t process);
  void unset(const proto::Lock& range);
  void unset_all_of(HandleId handle);

  [[nodiscard]] bool overlaps_own(const proto::Lock& range) const;
  [[nodiscard]] bool any_of(HandleId handle) const;
  [[nodiscard]] bool any_exclusive() const;
  [[nodiscard]] std::int32_t process_of(const proto::Lock* lock) const;
  [[nodiscard]] std::size_t size() const { return held_.size(); }
  void add_to(proto::Pin& pin) const;

 private:
  struct Held {
    proto::Lock lock;
    HandleId handle{};
    std::int32_t process = 0;
  };
  std::vector<Held> held_;
};

/// A file that is open here, or that the server has been told is.
struct OpenFile {
  unsigned handles = 0;
  bool pinned = false;
  LockSet locks;
  Instant keep_until;   ///< The pin stays until then, for an open that may be on its way.
  Instant yield_until;  ///< Until then, waiting for a lock lets another client go first.
};

/// Not thread-safe.
struct OpenFiles {
  /// A file as it was when it was last locked exclusively.
  struct Guard {
    InodeId directory{};
    proto::Generation generation;
  };

  std::unordered_map<HandleId, Handle> handles;
  std::unordered_map<InodeId, OpenFile> files;
  std::list<std::pair<InodeId, proto::Lock>> lock_waiters;
  std::map<InodeId, Guard> guards;
  std::uint64_t last_handle = 0;

  HandleId open(InodeId inode);
  void close(HandleId handle);

  /// A file that is made beside a locked one may belong with it, as a journal does with its database.
  void note_exclusive_lock(InodeId inode, const proto::Inode& record);
  void add_guards(proto::Create& create);

  /// Marks a file as pinned, and describes it for the server. Files of the past need no pin.
  proto::Pin pin(InodeId inode);
  void pin_all(google::protobuf::RepeatedPtrField<proto::Pin>& pins);

  /// Breaks the handles that held locks on these files.
  void lose_locks(const google::protobuf::RepeatedField<std::uint64_t>& inodes);

  /// Whether `wanted` would wait, by way of other waiters here, for a lock of its own owner.
  [[nodiscard]] bool would_deadlock(InodeId inode, const proto::Lock& wanted) const;
};

}  // namespace hither::client
