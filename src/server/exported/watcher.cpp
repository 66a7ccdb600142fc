#include "server/exported/watcher.h"

#include <sys/inotify.h>
#include <unistd.h>

#include <array>
#include <cstring>

#include "base/bytes.h"

namespace hither::server {
namespace {

/// A store through a mapping shows only when its file is closed.
constexpr std::uint32_t kEvents = IN_CREATE | IN_DELETE | IN_MOVE | IN_MODIFY | IN_CLOSE_WRITE | IN_ATTRIB |
                                  IN_MOVE_SELF | IN_DELETE_SELF | IN_EXCL_UNLINK;

/// A busy writer must not keep the server reading. This many reads empty the kernel's default queue.
constexpr int kMostReads = 128;

}  // namespace

Watcher::Watcher() : queue_(inotify_init1(IN_NONBLOCK | IN_CLOEXEC)) {}

Result<void> Watcher::watch(InodeId id, const Found& file) {
  if (watches(id)) {
    return {};
  }
  const int watch = queue_ ? inotify_add_watch(queue_.get(), file.path().c_str(), kEvents) : -1;
  if (watch < 0) {
    return fail(queue_ ? errno : ENOSPC);
  }
  // The file may have had another number.
  watches_.erase(std::exchange(subjects_[watch], id));
  watches_[id] = watch;
  return {};
}

void Watcher::forget(InodeId id) {
  if (const auto found = watches_.extract(id)) {
    inotify_rm_watch(queue_.get(), found.mapped());
    subjects_.erase(found.mapped());
  }
}

Watcher::News Watcher::drain() {
  News news;
  std::array<char, 64 * kKiB> buffer;
  for (int reads = 0; queue_ && reads < kMostReads; ++reads) {
    const ssize_t length = read(queue_.get(), buffer.data(), buffer.size());
    if (length <= 0) {
      break;
    }
    for (std::string_view rest(buffer.data(), static_cast<std::size_t>(length)); !rest.empty();) {
      inotify_event event{};
      std::memcpy(&event, rest.data(), sizeof(event));
      const std::string_view padded = rest.substr(sizeof(event), event.len);
      take(event.wd, event.mask, std::string(padded.substr(0, padded.find('\0'))), news);
      rest.remove_prefix(sizeof(event) + event.len);
    }
  }
  return news;
}

void Watcher::take(int watch, std::uint32_t mask, const std::string& name, News& news) {
  news.incomplete |= (mask & (IN_Q_OVERFLOW | IN_UNMOUNT)) != 0;
  const auto subject = subjects_.find(watch);
  if (subject == subjects_.end()) {
    return;
  }
  Hint& hint = news.hints[subject->second][name];
  hint.written |= (mask & (IN_MODIFY | IN_CLOSE_WRITE)) != 0;
  hint.arrived |= (mask & IN_MOVED_TO) != 0;
  if ((mask & IN_IGNORED) != 0) {
    watches_.erase(subject->second);
    subjects_.erase(subject);
  }
}

}  // namespace hither::server
