#include <sys/file.h>
#include <unistd.h>

#include <thread>

#include "agent/request.h"

namespace hither::agent::verbs {
namespace {

using client::FileLock;

constexpr std::uint64_t kFarBeyondEnd = 256 * kMiB;

/// Makes the range count from the start of the file, with a length that is not negative.
Result<void> normalise(Request& request, const Description& description, struct flock& range) {
  off_t base = request.head.offset;
  if (range.l_whence == SEEK_END) {
    HITHER_ASSIGN(const client::Attributes now, description.file->attributes(request.core, request));
    base = static_cast<off_t>(now.size);
  } else if (range.l_whence != SEEK_SET && range.l_whence != SEEK_CUR) {
    return fail(EINVAL);
  }
  off_t last = 0;
  if (__builtin_add_overflow(range.l_start, base, &range.l_start) ||
      (range.l_len > 0 && __builtin_add_overflow(range.l_start, range.l_len - 1, &last))) {
    return fail(EOVERFLOW);
  }
  if (range.l_start < 0 || range.l_start + std::min<off_t>(range.l_len, 0) < 0) {
    return fail(EINVAL);
  }
  range.l_start += std::min<off_t>(range.l_len, 0);
  range.l_len = std::abs(range.l_len);
  return {};
}

Result<void> prepare_to_share_blocks(Request& request, File& file, const struct flock& range) {
  const auto start = static_cast<std::uint64_t>(range.l_start);
  if ((start | static_cast<std::uint64_t>(range.l_len)) % Shadow::kBlock == 0) {
    return {};
  }
  // Databases lock bytes far beyond their end, which guard no content.
  HITHER_ASSIGN(const client::Attributes now, client::get_attributes(request.core, request, file.inode()));
  return start < now.size + kFarBeyondEnd ? file.become_exact() : Result<void>();
}

/// Content follows its lock: what a shadow holds goes out before the lock changes, and others' work comes in
/// once it is held.
Result<void> set(Request& request, const DescriptionRef& description, const FileLock& wanted, bool may_wait) {
  Descriptions& descriptions = request.context.descriptions;
  const Result<void> absorbed = description->file->absorb(request.core, request, File::Look::kEvenMapped);
  Result<void> outcome = client::set_lock(request.core, request, description->handle, wanted, false);
  if (!outcome && outcome.error().code == EAGAIN) {
    descriptions.sweep(request, true);  // The holder may have exited.
    outcome = client::set_lock(request.core, request, description->handle, wanted, may_wait);
  }
  if (!outcome || wanted.kind == FileLock::Kind::kNone) {
    return outcome ? absorbed : outcome;
  }
  descriptions.note_lock(description, wanted.owner == description->number ? 0 : request.caller.process);
  const std::scoped_lock lock(description->mutex);
  return description->exposure ? description->file->refresh(description->access(request.core, request),
                                                            *description->exposure, true)
                               : Result<void>();
}

/// As on a mount, it counts on this machine alone.
Result<void> lock_directory(Request& request, const DescriptionRef& description, int operation) {
  constexpr std::chrono::milliseconds kPause{10};
  std::unique_lock lock(description->mutex);
  if (!description->directory_locks) {
    HITHER_ASSIGN(const std::string path, request.context.stage.node(description->inode, S_IFREG));
    HITHER_ASSIGN(description->directory_locks, open_file(path, O_RDWR));
  }
  lock.unlock();
  request.context.descriptions.sweep(request, true);
  while (flock(description->directory_locks.get(), operation | LOCK_NB) != 0) {
    if (errno != EWOULDBLOCK || (operation & LOCK_NB) != 0) {
      return fail(errno);
    }
    if (request.interrupted(true)) {
      return fail(EINTR);
    }
    std::this_thread::sleep_for(kPause);
  }
  request.context.descriptions.note_lock(description, 0);
  return {};
}

}  // namespace

Result<Answer> lock(Request& request) {
  const auto command = static_cast<int>(request.head.flags);
  const bool is_descriptions = command == F_OFD_GETLK || command == F_OFD_SETLK || command == F_OFD_SETLKW;
  HITHER_ASSIGN(const DescriptionRef description, request.description());
  HITHER_ASSIGN(const auto given, request.given<struct flock>());
  if (!description->file || (given.l_type != F_RDLCK && given.l_type != F_WRLCK && given.l_type != F_UNLCK) ||
      (is_descriptions && given.l_pid != 0)) {
    return fail(EINVAL);
  }
  struct flock range = given;
  HITHER_TRY(normalise(request, *description, range));
  range.l_pid = is_descriptions ? -1 : request.caller.process;
  const FileLock wanted = client::to_lock(
      range, is_descriptions ? description->number : static_cast<std::uint64_t>(request.caller.process));
  if (command == F_GETLK || command == F_OFD_GETLK) {
    request.context.descriptions.sweep(request, true);
    HITHER_ASSIGN(const FileLock held, client::test_lock(request.core, request, description->handle, wanted));
    range = given;
    client::describe_lock(held, range);
    return Answer{.data = std::string(bytes_of(range))};
  }
  if ((range.l_type == F_RDLCK && !description->may_read()) ||
      (range.l_type == F_WRLCK && !description->may_write())) {
    return fail(EBADF);
  }
  HITHER_TRY(range.l_type == F_WRLCK ? prepare_to_share_blocks(request, *description->file, range)
                                     : Result<void>());
  return done(set(request, description, wanted, command == F_SETLKW || command == F_OFD_SETLKW));
}

Result<Answer> lock_whole(Request& request) {
  const auto operation = static_cast<int>(request.head.flags);
  if (const int kind = operation & ~LOCK_NB; kind != LOCK_SH && kind != LOCK_EX && kind != LOCK_UN) {
    return fail(EINVAL);
  }
  HITHER_ASSIGN(const DescriptionRef description, request.description());
  if (!description->file) {
    return done(lock_directory(request, description, operation));
  }
  return done(set(request, description, client::to_whole_file_lock(operation, description->number),
                  (operation & LOCK_NB) == 0));
}

}  // namespace hither::agent::verbs
