#pragma once

#include <atomic>
#include <mutex>
#include <string>
#include <unordered_map>
#include <unordered_set>

#include "base/thread_pool.h"
#include "client/calls.h"
#include "fuse/directory_aliases.h"

struct fuse_session;

namespace hither::fuse {

/// What the kernel has been allowed to cache, and how to take it back. See docs/kernel-caching.md.
///
/// Expiring attributes never blocks. Expiring a name waits for its directory's lock, and dropping pages
/// for reads and writes, all of which may be waiting for a lease. So a recall never depends on either: names
/// also expire by the kernel's epoch or by their time-out, and stale pages go at the check of attributes
/// that comes before every read.
///
/// Each notification makes the kernel discard any attributes that are on their way to it, and carry on
/// with its old ones. So none is sent while the kernel is taking in another client's change.
///
/// Inodes are named as the kernel knows them, except by expire(): see DirectoryAliases. Thread-safe.
class KernelCache final : public client::FrontCache {
 public:
  /// Taken before asking the client. An answer gets no time-out if anything has expired since.
  using Ticket = std::uint64_t;

  struct Entry {
    InodeId node{};
    double name_timeout = 0;  ///< Seconds.
    double attribute_timeout = 0;
  };

  explicit KernelCache(fuse_session* session) : session_(session) {}

  /// Once the kernel has said which protocol it speaks.
  void detect_abilities(unsigned protocol_minor);

  /// An expiry that is under way no longer waits for the kernel, which after an unmount knows no inode and
  /// forgets none.
  void give_up() { stopping_ = true; }

  /// After give_up(). Waits for what runs in the background, which needs the kernel's requests to be served.
  void stop();

  [[nodiscard]] Ticket ticket() const { return expiries_; }

  [[nodiscard]] InodeId inode_of(InodeId node);

  /// For an entry that is about to go to the kernel. Counts as a lookup, unless the name is absent.
  Entry give_entry(Ticket ticket, InodeId directory, std::string_view name, const client::Attributes& child,
                   bool may_revalidate = false);

  /// With `before_io`, the kernel is about to use its pages, and stale ones will be gone by then.
  double give_attributes(Ticket ticket, client::Call& call, InodeId node,
                         const client::Attributes& attributes, bool before_io);

  /// For the answer to a setattr, which the kernel takes in without looking at its pages.
  void note_attributes_set(InodeId node, const client::Attributes& attributes);

  /// True if the kernel no longer knows the inode.
  bool forget(InodeId inode, std::uint64_t lookups);

  /// Around a rename, which carries a cached name's time-out to another name.
  void begin_move(InodeId from, InodeId to, std::string_view name);
  /// `moved` is the inode that went, if any did.
  void end_move(InodeId from, InodeId to, InodeId moved);

  /// Around a wait of a call that may hold the directory's lock in the kernel.
  void begin_wait(InodeId directory);
  void end_wait(InodeId directory);

  struct Pages {
    bool cached = false;
    bool stale = false;
  };
  Pages opened(InodeId file);
  void closed(InodeId file);
  void note_pages_cached(InodeId file);
  void note_written(InodeId file, std::uint64_t end, bool past_the_cache);

  void expire_attributes(InodeId inode);

  void expire(std::span<const InodeId> inodes) override;
  void expire_all() override;

 private:
  struct Names {
    std::unordered_set<std::string> given;
    bool overflowed = false;
    Instant valid_until;
    Instant last_revalidation;
    Instant contended_until;  ///< Until then names get no time-out.
    unsigned moves = 0;

    void remember(std::string_view name);
  };

  struct Known {
    std::uint64_t lookups = 0;
    Instant attributes_until;
    Instant settling_until;  ///< The kernel may still be taking in the first answer after an expiry.
    std::unique_ptr<Names> names;
    std::uint64_t size = 0;  ///< These two as the kernel has them.
    timespec modified{};
    unsigned handles = 0;
    std::uint32_t page_spoils = 0;  ///< The pages may be stale while these two differ.
    std::uint32_t page_drops = 0;
    bool has_pages = false;
    bool drop_queued = false;
    bool expired = false;  ///< And not answered for since.

    [[nodiscard]] bool has_stamp_of(const client::Attributes& other) const {
      return size == other.size && modified.tv_sec == other.modified.tv_sec &&
             modified.tv_nsec == other.modified.tv_nsec;
    }
    [[nodiscard]] bool pages_stale() const { return page_spoils != page_drops; }
  };

  using NamesOf = std::vector<std::pair<InodeId, Names>>;

  /// What the kernel must be told.
  struct Expiry {
    std::vector<InodeId> attributes;
    std::vector<InodeId> pages;
    NamesOf directories;
    bool locked = false;  ///< A waiting call may hold the lock of one of the directories.
  };

  // These need the mutex.
  Names& names_of(InodeId directory);
  void note_given(Ticket ticket, Known& known, const client::Attributes& attributes) const;
  double attribute_timeout(Ticket ticket, InodeId node, Instant valid_until);
  InodeId place_directory(InodeId directory, InodeId parent);
  void mark_expired(InodeId node, Known& known, Expiry& expiry);
  void drop_pages_later(InodeId file, Known& known);

  void drop_pages(InodeId file);
  void drop_pages_soon(std::vector<InodeId> files);
  void expire_names(NamesOf directories, bool locked);
  [[nodiscard]] bool advance_epoch() const;

  fuse_session* session_;
  std::atomic<bool> has_epoch_ = false;
  std::atomic<bool> has_expire_only_ = false;
  std::atomic<bool> stopping_ = false;
  std::atomic<Ticket> expiries_ = 0;

  std::mutex mutex_;
  std::unordered_map<InodeId, Known> known_;
  std::unordered_multiset<InodeId> waiting_;
  DirectoryAliases aliases_;

  ThreadPool name_expirer_{1};
  ThreadPool page_dropper_{1};
  ThreadPool late_dropper_{1};
};

}  // namespace hither::fuse
