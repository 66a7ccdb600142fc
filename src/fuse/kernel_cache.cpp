#include "fuse/kernel_cache.h"

#include <fuse_lowlevel.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cstdlib>
#include <future>

namespace hither::fuse {
namespace {

using namespace std::chrono_literals;

/// The kernel starts a time-out a little after we do, and rounds it up.
constexpr Duration kTimeoutSlack = 50ms;

/// Where a recall may have to sit a name's time-out out.
constexpr Duration kShortNameTimeout = 1s;
constexpr Duration kContentionMemory = 10s;

/// How long the kernel is given to take in an answer that no lock orders against our notifications.
constexpr Duration kSettlingTime = 100ms;

constexpr Duration kPatienceWithLocks = 50ms;
constexpr Duration kPatienceWithNewInodes = 1s;
constexpr std::size_t kNamesRemembered = 1024;

constexpr unsigned kFirstMinorWithExpireOnly = 38;
constexpr std::int32_t kNotifyIncrementEpoch = 8;

double seconds(Duration duration) {
  return std::chrono::duration<double>(std::max(duration, Duration())).count();
}

}  // namespace

void KernelCache::detect_abilities(unsigned protocol_minor) {
  // Lets the ways for older kernels be tested on a new one.
  const char* setting = secure_getenv("HITHER_KERNEL_EXPIRY");
  const std::string_view allowed = setting == nullptr ? "epoch" : setting;
  has_expire_only_ = protocol_minor >= kFirstMinorWithExpireOnly && allowed != "timeout";
  has_epoch_ = allowed == "epoch" && advance_epoch();
}

bool KernelCache::advance_epoch() const {
  const struct {
    std::uint32_t length;
    std::int32_t code;
    std::uint64_t unique;
  } header{sizeof header, kNotifyIncrementEpoch, 0};
  return ::write(fuse_session_fd(session_), &header, sizeof header) == sizeof header;
}

void KernelCache::stop() {
  name_expirer_.finish();
  page_dropper_.finish();
  late_dropper_.finish();
}

void KernelCache::Names::remember(std::string_view name) {
  overflowed |= given.size() >= kNamesRemembered;
  if (!overflowed) {
    given.emplace(name);
  }
}

KernelCache::Names& KernelCache::names_of(InodeId directory) {
  std::unique_ptr<Names>& names = known_[directory].names;
  if (!names) {
    names = std::make_unique<Names>();
  }
  return *names;
}

void KernelCache::note_given(Ticket ticket, Known& known, const client::Attributes& attributes) const {
  if (std::exchange(known.expired, false)) {
    known.settling_until = BootClock::now() + kSettlingTime;
  }
  // The kernel drops its pages by itself when it hears of another size or time.
  if (!known.has_stamp_of(attributes) && ticket == expiries_) {
    known.page_drops = known.page_spoils;
  }
  known.size = attributes.size;
  known.modified = attributes.modified;
}

double KernelCache::attribute_timeout(Ticket ticket, InodeId node, Instant valid_until) {
  Known& known = known_[node];
  if (ticket != expiries_ || aliases_.is_split(node) || known.pages_stale() ||
      BootClock::now() < known.settling_until) {
    return 0;
  }
  known.attributes_until = std::max(known.attributes_until, valid_until);
  return seconds(valid_until - kTimeoutSlack - BootClock::now());
}

InodeId KernelCache::place_directory(InodeId directory, InodeId parent) {
  const InodeId node = aliases_.place(directory, parent);
  if (!aliases_.is_split(node) || known_.contains(node)) {
    return node;
  }
  // Changes by the new number would not show in what the kernel has under the old. With no epoch, those names
  // soon lapse.
  for (const InodeId other : aliases_.nodes_of(directory)) {
    if (const auto known = known_.find(other); known != known_.end()) {
      fuse_lowlevel_notify_inval_inode(session_, raw(other), -1, 0);
      if (known->second.names && known->second.names->valid_until > BootClock::now() && has_epoch_) {
        std::ignore = advance_epoch();
      }
    }
  }
  return node;
}

InodeId KernelCache::inode_of(InodeId node) {
  if (!DirectoryAliases::is_alias(node)) {
    return node;
  }
  const std::scoped_lock lock(mutex_);
  return aliases_.inode_of(node);
}

KernelCache::Entry KernelCache::give_entry(Ticket ticket, InodeId directory, std::string_view name,
                                           const client::Attributes& child, bool may_revalidate) {
  const std::scoped_lock lock(mutex_);
  const Instant now = BootClock::now();
  Names& names = names_of(directory);
  Entry entry{.node = S_ISDIR(child.mode) ? place_directory(child.inode, directory) : child.inode};
  bool revalidates = false;
  if (child.inode != kNoInode) {
    Known& known = known_[entry.node];
    revalidates = known.lookups++ != 0 && may_revalidate;
    note_given(ticket, known, child);
    // A client that lets nothing be cached has each open start with no pages.
    known.page_spoils += known.has_pages && child.valid_until == Instant() ? 1 : 0;
    entry.attribute_timeout = attribute_timeout(ticket, entry.node, child.valid_until);
  }
  if (ticket != expiries_ || now < names.contended_until || aliases_.is_split(directory)) {
    return entry;
  }
  if (now > names.valid_until && names.moves == 0) {
    names = {};
  }
  const Instant until = has_epoch_ ? child.valid_until : std::min(child.valid_until, now + kShortNameTimeout);
  names.valid_until = std::max(names.valid_until, until);
  names.last_revalidation = revalidates ? now : names.last_revalidation;
  names.remember(name);
  entry.name_timeout = seconds(until - kTimeoutSlack - now);
  return entry;
}

double KernelCache::give_attributes(Ticket ticket, client::Call& call, InodeId node,
                                    const client::Attributes& attributes, bool before_io) {
  std::unique_lock lock(mutex_);
  Known& known = known_[node];
  const bool same = known.has_stamp_of(attributes);
  note_given(ticket, known, attributes);
  if (before_io && same && known.pages_stale()) {
    lock.unlock();
    call.will_block();
    drop_pages(node);
    lock.lock();
  }
  return attribute_timeout(ticket, node, attributes.valid_until);
}

void KernelCache::note_attributes_set(InodeId node, const client::Attributes& attributes) {
  const std::scoped_lock lock(mutex_);
  Known& known = known_[node];
  known.size = attributes.size;
  known.modified = attributes.modified;
}

void KernelCache::drop_pages(InodeId file) {
  std::unique_lock lock(mutex_);
  auto known = known_.find(file);
  if (stopping_ || known == known_.end() || !known->second.pages_stale()) {
    return;
  }
  const std::uint32_t spoils = known->second.page_spoils;
  lock.unlock();
  fuse_lowlevel_notify_inval_inode(session_, raw(file), 0, 0);
  lock.lock();
  if (known = known_.find(file); known != known_.end() && known->second.page_spoils == spoils) {
    known->second.page_drops = spoils;
  }
}

void KernelCache::drop_pages_soon(std::vector<InodeId> files) {
  std::promise<void> promise;
  const std::future<void> done = promise.get_future();
  page_dropper_.post([this, files = std::move(files), promise = std::move(promise)]() mutable {
    for (const InodeId file : files) {
      drop_pages(file);
    }
    promise.set_value();
  });
  done.wait_for(kPatienceWithLocks);
}

void KernelCache::drop_pages_later(InodeId file, Known& known) {
  if (known.handles == 0 || stopping_ || std::exchange(known.drop_queued, true)) {
    return;
  }
  late_dropper_.post([this, file, due = BootClock::now() + kSettlingTime] {
    std::this_thread::sleep_for(due - BootClock::now());
    std::unique_lock lock(mutex_);
    const auto found = known_.find(file);
    if (found == known_.end()) {
      return;
    }
    found->second.drop_queued = false;
    if (!waiting_.contains(file) && BootClock::now() >= found->second.settling_until) {
      lock.unlock();
      drop_pages(file);
    } else if (found->second.pages_stale()) {
      drop_pages_later(file, found->second);
    }
  });
}

bool KernelCache::forget(InodeId inode, std::uint64_t lookups) {
  const std::scoped_lock lock(mutex_);
  const auto known = known_.find(inode);
  if (known != known_.end() && known->second.lookups > lookups) {
    known->second.lookups -= lookups;
    return false;
  }
  known_.erase(inode);
  aliases_.forget(inode);
  return true;
}

void KernelCache::begin_move(InodeId from, InodeId to, std::string_view name) {
  const std::scoped_lock lock(mutex_);
  Names& names = names_of(to);
  names.valid_until = std::max(names.valid_until, names_of(from).valid_until);
  names.remember(name);
  ++names.moves;
}

void KernelCache::end_move(InodeId from, InodeId to, InodeId moved) {
  const std::scoped_lock lock(mutex_);
  --names_of(to).moves;
  aliases_.move(moved, from, to);
}

void KernelCache::begin_wait(InodeId directory) {
  const std::scoped_lock lock(mutex_);
  waiting_.insert(directory);
}

void KernelCache::end_wait(InodeId directory) {
  const std::scoped_lock lock(mutex_);
  waiting_.erase(waiting_.find(directory));
}

KernelCache::Pages KernelCache::opened(InodeId file) {
  const std::scoped_lock lock(mutex_);
  Known& known = known_[file];
  ++known.handles;
  return {.cached = known.has_pages, .stale = known.pages_stale()};
}

void KernelCache::closed(InodeId file) {
  const std::scoped_lock lock(mutex_);
  if (const auto known = known_.find(file); known != known_.end() && known->second.handles != 0) {
    --known->second.handles;
  }
}

void KernelCache::note_pages_cached(InodeId file) {
  const std::scoped_lock lock(mutex_);
  known_[file].has_pages = true;
}

void KernelCache::note_written(InodeId file, std::uint64_t end, bool past_the_cache) {
  const std::scoped_lock lock(mutex_);
  Known& known = known_[file];
  known.size = std::max(known.size, end);
  if (past_the_cache && known.has_pages) {
    ++known.page_spoils;
    drop_pages_later(file, known);
  }
}

void KernelCache::expire_attributes(InodeId inode) {
  // The kernel does not know the inode yet if it is still taking in our answer, or no longer if its forget
  // is on the way to us. Either is over in a moment.
  const Instant give_up = BootClock::now() + kPatienceWithNewInodes;
  while (fuse_lowlevel_notify_inval_inode(session_, raw(inode), -1, 0) == -ENOENT && !stopping_ &&
         BootClock::now() < give_up) {
    if (const std::scoped_lock lock(mutex_); !known_.contains(inode)) {
      return;
    }
    std::this_thread::sleep_for(200us);
  }
}

void KernelCache::mark_expired(InodeId node, Known& known, Expiry& expiry) {
  const Instant now = BootClock::now();
  known.expired = true;
  known.page_spoils += known.has_pages ? 1 : 0;
  // A mapping is read with no check of attributes, so an open file's pages cannot wait for one.
  if (known.has_pages && known.handles != 0) {
    if (waiting_.contains(node) || now < known.settling_until) {
      drop_pages_later(node, known);
    } else {
      expiry.pages.push_back(node);
    }
  }
  if (std::exchange(known.attributes_until, {}) > now) {
    expiry.attributes.push_back(node);
  }
  if (Names* names = known.names.get()) {
    if (names->valid_until > now) {
      expiry.directories.emplace_back(node, names->moves == 0 ? std::exchange(*names, {}) : *names);
      expiry.locked |= waiting_.contains(node) || names->moves != 0;
    }
    names->contended_until = now + kContentionMemory;
  }
}

void KernelCache::expire(std::span<const InodeId> inodes) {
  Expiry expiry;
  {
    const std::scoped_lock lock(mutex_);
    ++expiries_;
    for (const InodeId inode : inodes) {
      for (const InodeId node : aliases_.nodes_of(inode)) {
        if (const auto known = known_.find(node); known != known_.end()) {
          mark_expired(node, known->second, expiry);
        }
      }
    }
  }
  for (const InodeId node : expiry.attributes) {
    expire_attributes(node);
  }
  if (!expiry.pages.empty()) {
    drop_pages_soon(std::move(expiry.pages));
  }
  if (!expiry.directories.empty()) {
    expire_names(std::move(expiry.directories), expiry.locked);
  }
}

void KernelCache::expire_names(NamesOf directories, bool locked) {
  Instant lapse;
  Instant settled;
  std::size_t count = 0;
  bool one_by_one = has_expire_only_ && !locked;
  for (const auto& [directory, names] : directories) {
    lapse = std::max(lapse, names.valid_until);
    // A name is revalidated without its directory's lock, so that answer could overwrite an expiry.
    settled = std::max(settled, names.last_revalidation + kSettlingTime);
    count += names.given.size();
    one_by_one &= !names.overflowed;
  }
  // The epoch makes the kernel look every name of the mount up again, so it is the second choice.
  if (has_epoch_ && (count > 4 * kNamesRemembered || settled > BootClock::now())) {
    one_by_one = false;
  }
  if (one_by_one) {
    std::this_thread::sleep_for(settled - BootClock::now());
    std::promise<void> promise;
    const std::future<void> done = promise.get_future();
    name_expirer_.post([this, directories = std::move(directories), promise = std::move(promise)]() mutable {
      for (const auto& [directory, names] : directories) {
        for (const std::string& name : names.given) {
          fuse_lowlevel_notify_expire_entry(session_, raw(directory), name.c_str(), name.size(),
                                            FUSE_LL_EXPIRE_ONLY);
        }
      }
      promise.set_value();
    });
    if (done.wait_for(has_epoch_ ? kPatienceWithLocks : lapse - BootClock::now()) ==
        std::future_status::ready) {
      return;
    }
  }
  if (has_epoch_) {
    std::ignore = advance_epoch();  // It fails only when the mount is gone.
  } else {
    std::this_thread::sleep_for(lapse - BootClock::now());
  }
}

void KernelCache::expire_all() {
  std::vector<InodeId> inodes;
  {
    const std::scoped_lock lock(mutex_);
    ++expiries_;
    for (const auto& [inode, known] : known_) {
      inodes.push_back(inode);
    }
  }
  expire(inodes);
}

}  // namespace hither::fuse
