#pragma once

#include <fcntl.h>
#include <sys/stat.h>

#include <array>
#include <atomic>
#include <cstdint>
#include <ctime>
#include <span>
#include <string_view>

/// What the preload library and the agent say to each other, over a Unix stream socket. Both come from one
/// build, so the messages are plain structures. The library includes this, so it may need nothing but libc.
/// See docs/protocol/agent.md.
namespace hither::agent::wire {

inline constexpr std::uint32_t kVersion = 1;

/// The most data in one request or reply.
inline constexpr std::size_t kMostData = std::size_t{1} << 20U;

/// Modes that nobody else has a use for, by which the library tells the agent's descriptors from others.
inline constexpr mode_t kTokenMode = S_IFDIR | 01705;
inline constexpr mode_t kShadowMode = S_IFREG | 01604;

/// In place of an errno: the first or the other path leaves the volume. The reply's data is where it goes on,
/// absolute or from the folder that holds the mount point.
inline constexpr int kElsewhere = 1000;
inline constexpr int kOtherElsewhere = 1001;

/// A description's number has this many bits, and is greater than any process id.
inline constexpr unsigned kDescriptionBits = 40;

/// A plain structure as the bytes to send, and as the room to receive them in.
template <typename Plain>
std::string_view bytes_of(const Plain& plain) {
  return {reinterpret_cast<const char*>(&plain), sizeof plain};
}

template <typename Plain>
std::span<char> room_of(Plain& plain) {
  return {reinterpret_cast<char*>(&plain), sizeof plain};
}

enum class Verb : std::uint8_t {
  kHello,      ///< flags: kVersion. data: Identity, then groups. Gives the Bulletin's descriptor.
  kInterrupt,  ///< Ends a wait for a lock. No reply.
  kSettle,     ///< Finishes the descriptions that have been closed unseen.
  kStay,       ///< offset: how many milliseconds the agent is to linger at least.
  kLeave,      ///< 1 if the agent ends now, because nobody else uses it. data: any failure since kStay.
  kIdentify,   ///< With a descriptor. flags: 1 if it is a token. As kOpen.

  kProbe,   ///< Only follows the path.
  kOpen,    ///< flags, mode, umask. The description's number, its kind and a descriptor.
  kMake,    ///< mode, umask. offset: device. data: a link's target.
  kLink,    ///< From `place` to `other`.
  kRemove,  ///< flags: AT_REMOVEDIR.
  kRename,  ///< flags: renameat2's.
  kReadLink,
  kPathOf,  ///< From the top, with no links. Empty for the top.
  kEnter,   ///< data: a name. Gives a removed directory of that name and the inode's number, for fchdir.
  kStage,   ///< data: a name. flags: 1 for a library. The path of a local copy, below a folder of that name.

  kFindSocket,  ///< flags: 1 to make its name first. The local path that it is bound to.

  kStat,
  kAccess,           ///< mode. flags: AT_EACCESS.
  kChange,           ///< data: Changes.
  kSpace,            ///< A statvfs.
  kGetAttribute,     ///< data: the name. length: room.
  kListAttributes,   ///< length: room.
  kSetAttribute,     ///< data: the name, NUL, the value. flags: setxattr's.
  kRemoveAttribute,  ///< data: the name.

  kRead,      ///< offset, or kAtOffset. length.
  kWrite,     ///< offset, or kAtOffset. flags: O_APPEND, O_DSYNC.
  kWritten,   ///< To an exposed description, from offset to other_offset. flags: O_DSYNC.
  kSeek,      ///< offset. flags: whence.
  kList,      ///< As getdents64. length: room.
  kAllocate,  ///< mode, offset, length.
  kCopy,      ///< From offset to other_offset, either of which may be kAtOffset. length.
  kSync,
  kSyncAll,
  kGetFlags,
  kSetFlags,
  kExpose,        ///< flags: 1 if for a shared mapping that may be written. As kOpen.
  kRefresh,       ///< Brings an exposed description's shadow up to date.
  kClose,         ///< The caller has closed a descriptor of it.
  kCloseQuietly,  ///< The same, with no reply.

  kLock,      ///< flags: fcntl's command. data: a flock. offset: the descriptor's, for SEEK_CUR.
  kLockWhole  ///< flags: flock's operation.
};

/// Among the flags of kOpen: the descriptor is for stdio or another program, so expose it at once.
inline constexpr std::uint32_t kOpenExposed = 1U << 30U;

inline constexpr std::int64_t kAtOffset = -1;

enum class Start : std::uint8_t {
  kTop,
  kInode,
  kDescription,
  kOpenDescription  ///< One that was not opened with O_PATH.
};

enum class Follow : std::uint8_t {
  kYes,
  kNo,    ///< Unless the path ends with a slash.
  kNever  ///< The call is about the name.
};

/// A path, whose bytes follow the request. An empty one means where it starts.
struct Place {
  std::uint64_t base = 0;
  std::uint32_t length = 0;
  Start start = Start::kTop;
  Follow follow = Follow::kYes;
};

/// Followed by the two paths and the data.
struct Request {
  Verb verb{};
  std::uint32_t flags = 0;
  std::uint32_t mode = 0;
  std::uint32_t umask = 0;
  std::int64_t offset = 0;
  std::int64_t other_offset = 0;
  std::uint64_t length = 0;
  Place place;
  Place other;
  std::uint64_t data_length = 0;
  std::uint64_t closed = 0;  ///< A description for kCloseQuietly to come first, or 0.

  /// How often each side yields and looks for the other's next message before it sleeps. Waking a thread
  /// takes longer than most questions do. After a change the cores are better left to sending it.
  [[nodiscard]] int looks_before_sleep() const {
    const bool only_asks = verb == Verb::kStat || verb == Verb::kRead || verb == Verb::kList ||
                           verb == Verb::kSeek || verb == Verb::kAccess || verb == Verb::kReadLink ||
                           (verb == Verb::kOpen && (flags & O_ACCMODE) == O_RDONLY);
    return only_asks ? 30 : 0;
  }
};

/// What a descriptor is to the kernel.
enum class Kind : std::uint8_t {
  kToken = 1,  ///< A removed directory that stands for a file. The agent serves its reads and writes.
  kInert,      ///< The same, for what has no content to expose.
  kReader,     ///< Exposed: a shadow, open for reading only.
  kWriter,
  kSyncWriter  ///< With O_DSYNC, or where the client writes through. Each write is followed by kWritten.
};

/// Followed by the data.
struct Reply {
  std::int32_t error = 0;
  std::uint32_t data_length = 0;
  std::int64_t value = 0;
  std::uint32_t epoch = 0;  ///< The bulletin's, from before the request.
  Kind kind{};
};

struct Identity {
  uid_t real_user = 0;
  uid_t user = 0;
  gid_t real_group = 0;
  gid_t group = 0;
};

struct Changes {
  enum class What : std::uint8_t { kMode, kOwner, kSize, kTimes };

  What what{};
  mode_t mode = 0;
  uid_t user = 0;
  gid_t group = 0;
  off_t size = 0;
  std::array<timespec, 2> times{};
};

/// Memory that the agent writes and every program reads, so that a warm read needs no request.
struct Bulletin {
  std::atomic<std::uint32_t> epoch;          ///< Advances when a shadow may have fallen behind.
  std::atomic<std::uint32_t> unsettled;      ///< Descriptions and locks whose unseen end would matter.
  std::atomic<std::int64_t> valid_until_ns;  ///< Of the leases, on CLOCK_BOOTTIME.
};

}  // namespace hither::agent::wire
