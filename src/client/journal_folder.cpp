#include "client/journal_folder.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <charconv>
#include <chrono>
#include <filesystem>
#include <limits>
#include <thread>

namespace hither::client {
namespace {

constexpr std::string_view kSegmentSuffix = ".log";
constexpr std::string_view kStartSuffix = ".start";
constexpr std::uint64_t kBeyondEverything = std::numeric_limits<std::uint64_t>::max();

std::string name_of(std::uint64_t position, std::string_view suffix) {
  return fmt::format("{:016x}{}", position, suffix);
}

std::string path_of(const std::string& folder, std::uint64_t position, std::string_view suffix) {
  return folder + "/" + name_of(position, suffix);
}

std::string lock_path(const std::string& folder) { return folder + "/lock"; }

std::string parent_of(const std::string& folder) { return std::filesystem::path(folder).parent_path(); }

/// With no trailing slash, and still right after the process changes its working folder.
Result<std::string> absolute_path(const std::string& folder) {
  std::error_code error;
  const std::filesystem::path path = std::filesystem::absolute(folder, error);
  if (error) {
    return fail(error.value(), "cannot find " + folder + ": " + error.message());
  }
  return path.has_filename() ? path.string() : path.parent_path().string();
}

Result<std::vector<std::uint64_t>> list_positions(const std::string& folder, std::string_view suffix) {
  HITHER_ASSIGN(const std::vector<std::string> names, list_folder(folder));
  std::vector<std::uint64_t> positions;
  for (const std::string& name : names) {
    std::uint64_t position = 0;
    std::from_chars(name.data(), name.data() + name.size(), position, 16);
    if (name == name_of(position, suffix)) {
      positions.push_back(position);
    }
  }
  return positions;
}

Result<void> unlink_if_present(const std::string& path) {
  if (unlink(path.c_str()) != 0 && errno != ENOENT) {
    return fail_with_errno("cannot remove " + path);
  }
  return {};
}

/// A folder has no lock file for a moment as it is made and as it is removed. Taking turns by a lock on the
/// parent keeps adopters out of those moments. Safety rests on the lock file alone, so if the turn does
/// not come, as when its holder is stopped, the caller goes on without it.
Descriptor take_turn(const std::string& folder) {
  constexpr int kPatienceMs = 2000;
  Descriptor parent = open_file(parent_of(folder), O_RDONLY | O_DIRECTORY).value_or(Descriptor());
  for (int waited_ms = 0;
       waited_ms < kPatienceMs && flock(parent.get(), LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK;
       ++waited_ms) {
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
  return parent;
}

Result<Descriptor> lock_folder(const std::string& folder) {
  HITHER_ASSIGN(Descriptor lock, lock_file(lock_path(folder)));
  struct stat held{};
  struct stat named{};
  if (fstat(lock.get(), &held) != 0 || stat(lock_path(folder).c_str(), &named) != 0) {
    return fail_with_errno("cannot lock " + folder);
  }
  if (held.st_ino != named.st_ino) {
    return fail(ENOENT, "the journal " + folder + " has been removed");
  }
  return lock;
}

Result<Descriptor> make_locked_folder(const std::string& folder) {
  const Descriptor turn = take_turn(folder);
  if (mkdir(folder.c_str(), 0700) != 0) {
    return fail_with_errno("cannot make the journal " + folder);
  }
  return lock_folder(folder);
}

Result<Descriptor> lock_existing_folder(const std::string& folder) {
  const Descriptor turn = take_turn(folder);
  return lock_folder(folder);
}

}  // namespace

Result<std::shared_ptr<JournalFolder>> JournalFolder::create(const std::string& path) {
  HITHER_ASSIGN(const std::string folder, absolute_path(path));
  HITHER_TRY(make_folders(parent_of(folder)));
  HITHER_ASSIGN(Descriptor lock, make_locked_folder(folder));
  HITHER_TRY(open_file(path_of(folder, kFirstPosition, kStartSuffix), O_WRONLY | O_CREAT));
  // The folder's name is the only key to the session. Without it, nobody could end that after a power cut.
  HITHER_TRY(sync_folder(parent_of(folder)));
  return std::make_shared<JournalFolder>(folder, std::move(lock), kFirstPosition);
}

Result<std::shared_ptr<JournalFolder>> JournalFolder::adopt(const std::string& path) {
  HITHER_ASSIGN(const std::string folder, absolute_path(path));
  HITHER_ASSIGN(Descriptor lock, lock_existing_folder(folder));
  HITHER_ASSIGN(const auto starts, list_positions(folder, kStartSuffix));
  return std::make_shared<JournalFolder>(folder, std::move(lock),
                                         starts.empty() ? kFirstPosition : starts.back());
}

JournalFolder::JournalFolder(std::string path, Descriptor lock, std::uint64_t start)
    : path_(std::move(path)), original_start_(start), lock_(std::move(lock)), start_(start) {}

std::string JournalFolder::segment_path(std::uint64_t position) const {
  return path_of(path_, position, kSegmentSuffix);
}

Result<std::vector<std::uint64_t>> JournalFolder::list_segments() const {
  return list_positions(path_, kSegmentSuffix);
}

Result<void> JournalFolder::sync(std::uint64_t start, std::uint64_t newest) {
  const std::scoped_lock guard(mutex_);
  if (!lock_) {
    return {};
  }
  HITHER_TRY(move_start(start));
  if (newest > durable_newest_) {
    HITHER_TRY(sync_folder(path_));
    durable_newest_ = newest;
  }
  return {};
}

Result<void> JournalFolder::discard_before(std::uint64_t start) {
  const std::scoped_lock guard(mutex_);
  if (!lock_) {
    return {};
  }
  HITHER_TRY(move_start(start));
  return unlink_before(start);
}

Result<void> JournalFolder::remove() {
  const std::scoped_lock guard(mutex_);
  if (!lock_) {
    return {};
  }
  HITHER_ASSIGN(const auto segments, list_segments());
  if (!segments.empty()) {
    HITHER_TRY(move_start(kBeyondEverything));
    HITHER_TRY(unlink_before(kBeyondEverything));
    HITHER_TRY(sync_folder(path_));  // No segment may outlive the start that voids it.
  }
  HITHER_ASSIGN(const auto starts, list_positions(path_, kStartSuffix));
  for (const std::uint64_t start : starts) {
    HITHER_TRY(unlink_if_present(path_of(path_, start, kStartSuffix)));
  }
  const Descriptor turn = take_turn(path_);
  HITHER_TRY(unlink_if_present(lock_path(path_)));
  lock_ = Descriptor();
  if (rmdir(path_.c_str()) != 0 && errno != ENOENT) {
    return fail_with_errno("cannot remove " + path_);
  }
  return {};
}

Result<void> JournalFolder::move_start(std::uint64_t start) {
  if (start > start_) {
    const std::string moved = path_of(path_, start, kStartSuffix);
    if (rename(path_of(path_, start_, kStartSuffix).c_str(), moved.c_str()) != 0) {
      if (errno != ENOENT) {
        return fail_with_errno("cannot make " + moved);
      }
      HITHER_TRY(open_file(moved, O_WRONLY | O_CREAT));
    }
    start_ = start;
  }
  if (durable_start_ < start_) {
    HITHER_TRY(sync_folder(path_));
    durable_start_ = start_;
  }
  return {};
}

Result<void> JournalFolder::unlink_before(std::uint64_t start) {
  HITHER_CHECK(start <= durable_start_);
  HITHER_ASSIGN(const auto segments, list_segments());
  for (const std::uint64_t position : segments) {
    if (position < start) {
      HITHER_TRY(unlink_if_present(segment_path(position)));
    }
  }
  return {};
}

}  // namespace hither::client
