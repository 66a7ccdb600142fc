#pragma once

#include <ctime>
#include <functional>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "base/clock.h"
#include "base/ids.h"
#include "base/result.h"
#include "client/call.h"
#include "client/front_cache.h"

/// The file system calls, by inode, for front ends. All are thread-safe. None checks permissions. A call
/// returns with no round trip when the session holds the leases that it needs, and fails with ESTALE if
/// another client has removed an inode that nobody here had open.
namespace hither::client {

struct Core;

enum class HandleId : std::uint64_t {};

struct Attributes {
  InodeId inode{};
  std::uint32_t mode = 0;
  std::uint32_t links = 0;
  std::uint64_t user = 0;  ///< As stored: see fs::kMounterId.
  std::uint64_t group = 0;
  std::uint64_t size = 0;
  std::uint64_t allocated = 0;
  std::uint64_t device = 0;
  timespec accessed{};
  timespec modified{};
  timespec changed{};

  /// A front cache may keep these, and the name that led to them, until then or until it is told.
  Instant valid_until;
};

/// Null detaches it. Returns when the old one is no longer in use.
void set_front_cache(Core& core, FrontCache* front);

/// An inode as the server knows it. Those of the past have other numbers here.
struct Location {
  std::uint64_t inode = 0;
  std::uint64_t version = 0;  ///< 0 is the present.
};

/// Returns once the server has the inode's changes so far, so that a command can name it.
Result<Location> locate(Core& core, Call& call, InodeId inode);
Result<InodeId> inode_at(Core& core, const Location& location);

// Names.

/// An absent name gives attributes of kNoInode, so that its absence can be cached.
Result<Attributes> look_up(Core& core, Call& call, InodeId directory, std::string_view name);

/// The front end no longer refers to the inode.
void forget(Core& core, InodeId inode);

struct NewInode {
  std::uint32_t mode = 0;
  std::uint32_t umask = 0;
  std::uint64_t user = 0;
  std::uint64_t group = 0;
  std::uint64_t device = 0;
  std::string_view target;
};

/// Also opens the new file if `handle` is not null.
Result<Attributes> create(Core& core, Call& call, InodeId directory, std::string_view name,
                          const NewInode& made, HandleId* handle = nullptr);
Result<Attributes> link(Core& core, Call& call, InodeId inode, InodeId directory, std::string_view name);
Result<void> remove(Core& core, Call& call, InodeId directory, std::string_view name, bool as_directory);

struct Moved {
  InodeId there{};
  InodeId back{};  ///< In an exchange.
};

/// `flags` are those of renameat2. Sets `moved`, if not null, on success.
Result<void> rename(Core& core, Call& call, InodeId directory, std::string_view name, InodeId new_directory,
                    std::string_view new_name, unsigned flags, Moved* moved = nullptr);

struct ListedEntry {
  std::string_view name;
  InodeId inode{};
  std::uint32_t type = 0;
  std::uint64_t next = 0;                ///< The offset to go on from after this entry.
  std::optional<Attributes> attributes;  ///< If they are at hand.
};

/// Visits entries from `offset` on, "." and ".." first, until `visit` returns false or the next would need
/// the server. Visits nothing only at the end. `visit` must not call the client.
Result<void> list(Core& core, Call& call, InodeId directory, std::uint64_t offset,
                  const std::function<bool(const ListedEntry&)>& visit);

// Attributes.

struct AttributeChanges {
  std::optional<std::uint32_t> mode;
  std::optional<std::uint64_t> user;
  std::optional<std::uint64_t> group;
  std::optional<std::uint64_t> size;
  std::optional<timespec> accessed;  ///< Either may hold UTIME_NOW.
  std::optional<timespec> modified;
  std::optional<HandleId> handle;  ///< Of an ftruncate.
};

Result<Attributes> get_attributes(Core& core, Call& call, InodeId inode);
Result<Attributes> set_attributes(Core& core, Call& call, InodeId inode, const AttributeChanges& changes);
Result<std::string> read_link(Core& core, Call& call, InodeId inode);

Result<std::string> get_extended_attribute(Core& core, Call& call, InodeId inode, std::string_view name);
Result<std::vector<std::string>> list_extended_attributes(Core& core, Call& call, InodeId inode);

/// No value removes it. `flags` are those of setxattr.
Result<void> set_extended_attribute(Core& core, Call& call, InodeId inode, std::string_view name,
                                    std::optional<std::string_view> value, int flags, bool clear_setgid);

struct Space {
  std::uint64_t used_bytes = 0;
  std::uint64_t free_bytes = 0;
  std::uint64_t used_inodes = 0;
  std::optional<std::uint64_t> free_inodes;  ///< Absent if only the bytes limit them.
};

/// Under the tightest quota above the inode. Without an answer from the server soon, as last heard.
Space get_space(Core& core, Call& call, InodeId inode);

// Content.

Result<HandleId> open(Core& core, Call& call, InodeId inode, bool for_writing);

/// A descriptor is being closed by the process `lock_owner`.
Result<void> close_descriptor(Core& core, Call& call, HandleId handle, std::uint64_t lock_owner);

/// The last descriptor of the handle is gone.
void release(Core& core, Call& call, HandleId handle);

/// Returns how much of `out` it filled, which is short only at the end of the file.
Result<std::size_t> read(Core& core, Call& call, HandleId handle, std::uint64_t offset, std::span<char> out);

/// Whether each change waits for the server.
bool writes_through(Core& core);

struct WriteOptions {
  bool append = false;        ///< At the end, wherever other clients have moved it.
  bool clear_setid = false;   ///< The writer is not privileged.
  bool from_mapping = false;  ///< The program may never hear of a failure, so the next sync reports it too.

  /// The caller repeats a write that fails. So one that is journalled succeeds, even if the wait for a
  /// write-through server is interrupted.
  bool is_repeated = false;
};

struct Written {
  std::uint64_t offset = 0;
  bool mode_changed = false;
};

Result<Written> write(Core& core, Call& call, HandleId handle, std::uint64_t offset, std::string_view bytes,
                      WriteOptions options);

/// `mode` is that of fallocate.
Result<void> allocate(Core& core, Call& call, HandleId handle, int mode, std::uint64_t offset,
                      std::uint64_t length);

/// `whence` is SEEK_DATA or SEEK_HOLE.
Result<std::uint64_t> seek(Core& core, Call& call, HandleId handle, std::uint64_t offset, int whence);

/// Shares the chunks instead of moving their bytes. Returns how much it copied, which may be short.
Result<std::size_t> copy_range(Core& core, Call& call, HandleId from, std::uint64_t from_offset, HandleId to,
                               std::uint64_t to_offset, std::size_t length);

Result<void> sync_file(Core& core, Call& call, HandleId handle);
Result<void> sync_directory(Core& core, Call& call, InodeId directory);

// Locks.

struct FileLock {
  enum class Kind : std::uint8_t { kNone, kShared, kExclusive };

  Kind kind = Kind::kNone;
  std::uint64_t owner = 0;
  std::uint64_t first = 0;
  std::uint64_t last = kLastByte;
  bool whole_file = false;   ///< flock's kind, which does not interact with fcntl's.
  std::int32_t process = 0;  ///< 0 on another client.

  static constexpr std::uint64_t kLastByte = (std::uint64_t{1} << 63U) - 1;
};

/// A lock that stands in the way, or one of kind kNone.
Result<FileLock> test_lock(Core& core, Call& call, HandleId handle, const FileLock& wanted);

/// Kind kNone unlocks. EAGAIN if it would have to wait and may not.
Result<void> set_lock(Core& core, Call& call, HandleId handle, const FileLock& wanted, bool may_wait);

}  // namespace hither::client
