#include "preload/route.h"

#include "preload/working_folder.h"

namespace hither::preload {
namespace {

constexpr int kMostLinks = 40;

/// Removes the next name, and the slashes and dots before it. What is left is empty or starts with a slash.
std::string_view take_name(std::string_view& path) {
  while (true) {
    path = from(path, path.find_first_not_of('/'));
    const std::string_view name = before(path, path.find('/'));
    path.remove_prefix(name.size());
    if (name != ".") {
      return name;
    }
  }
}

/// Removes the names of `prefix` if the path starts with them. Both are absolute.
bool take_prefix(std::string_view& path, std::string_view prefix) {
  // Most paths are told apart by their first letter, at a fraction of the cost.
  if (path.size() > 1 && path[1] != '/' && path[1] != '.' && path[1] != prefix[1]) {
    return false;
  }
  std::string_view rest = path;
  while (!prefix.empty()) {
    if (take_name(prefix) != take_name(rest)) {
      return false;
    }
  }
  path = rest;
  return true;
}

bool is_only_slashes(std::string_view rest) { return rest.find_first_not_of('/') == std::string_view::npos; }

std::string_view last_name_of(std::string_view path) {
  path = before(path, path.find_last_not_of('/') + 1);
  return from(path, path.rfind('/') + 1);
}

/// Removes /proc/self, by any of its names.
bool take_own_process(std::string_view& path) {
  if (!take_prefix(path, "/proc")) {
    return false;
  }
  const std::string_view name = take_name(path);
  return name == "self" || name == "thread-self" ||
         (!name.empty() && name[0] <= '9' && name == std::string_view(Decimal(getpid())));
}

/// Removes what names one of the process's descriptors, and returns that. AT_FDCWD for its working directory,
/// and -1 for any other path.
int take_own_link(std::string_view& path) {
  if (take_prefix(path, "/dev")) {
    const std::string_view name = take_name(path);
    constexpr std::array<std::string_view, 3> kStreams{"stdin", "stdout", "stderr"};
    if (name != "fd") {
      const auto* stream = std::ranges::find(kStreams, name);
      return stream == kStreams.end() ? -1 : narrow(stream - kStreams.begin());
    }
  } else if (const std::string_view name = take_own_process(path) ? take_name(path) : ""; name != "fd") {
    return name == "cwd" ? AT_FDCWD : -1;
  }
  std::string_view digits = take_name(path);
  std::uint64_t number = 0;
  return take_number(digits, number) && digits.empty() && number <= INT_MAX ? static_cast<int>(number) : -1;
}

bool is_same_folder(int folder, const char* path, std::string_view other, Path& other_path) {
  struct stat one{};
  struct stat two{};
  return other_path.assign({other}) && kernel(SYS_newfstatat, folder, path, &one, AT_EMPTY_PATH) == 0 &&
         kernel(SYS_newfstatat, AT_FDCWD, other_path.c_str(), &two, 0) == 0 && one.st_dev == two.st_dev &&
         one.st_ino == two.st_ino;
}

long ask_at(Route& route, Ask& ask) {
  ask.head.place = route.place();
  ask.path = route.path();
  ask.exits[0] = &route.exit();
  return ask.path.size() < PATH_MAX && ask.other_path.size() < PATH_MAX ? send(*route.mount(), ask)
                                                                        : fail(ENAMETOOLONG);
}

}  // namespace

Mount* find_original(std::string_view& path) {
  const std::size_t suffix = path.find(kProgramsSuffix);
  const std::string_view rest = from(from(path, suffix), kProgramsSuffix.size());
  if (suffix != std::string_view::npos && (rest.empty() || rest[0] == '/')) {
    for (Mount& mount : mounts()) {
      if (before(path, suffix).ends_with(mount.tag())) {
        path = rest;
        return &mount;
      }
    }
  }
  return nullptr;
}

bool is_own_link(const char* path) {
  std::string_view rest = path != nullptr && path[0] == '/' && !mounts().empty() ? path : "";
  const bool is_stream = rest.starts_with("/dev/std");  // A link to one, only.
  const int descriptor = take_own_link(rest);
  return !is_stream && rest.empty() &&
         (descriptor == AT_FDCWD ? working_folder().mount != nullptr : look_up(descriptor).is_remote());
}

Route::Route(const Target& target)
    : folder_(target.folder),
      path_(target.path == nullptr && target.may_be_empty ? "" : target.path),
      place_{.follow = target.follow},
      may_be_empty_(target.may_be_empty) {
  if (path_ == nullptr || mounts().empty()) {
    return;
  }
  glance();
  // The kernel could succeed with these, by making the mount point.
  char letter = 0;
  const std::string_view last = mount_ == nullptr ? last_name_of(path_) : "";
  if (std::ranges::find(mounts(), last, &Mount::last_name) != mounts().end() ||
      (mount_ == nullptr && target.may_create && kernel(SYS_readlinkat, folder_, path_, &letter, 1) > 0)) {
    enter();
  }
}

void Route::start_at(Mount* mount, wire::Place place, std::string_view rest) {
  if (mount != nullptr) {
    mount_ = mount;
    place_ = {.base = place.base, .start = place.start, .follow = place_.follow};
    path_ = rest.data();
  }
}

void Route::start_in(int folder, std::string_view rest) {
  if (folder == AT_FDCWD) {
    const WorkingFolder working = working_folder();
    start_at(working.mount, {.base = working.inode, .start = wire::Start::kInode}, rest);
  } else if (const Entry entry = look_up(folder); entry.is_remote()) {
    start_at(&entry.mount(), entry.place(wire::Start::kDescription), rest);
  }
}

void Route::glance() {
  mount_ = nullptr;
  if (path_[0] == '/') {
    glance_absolute();
  } else if (path_[0] != '\0' || may_be_empty_) {
    start_in(folder_, path_);
  }
}

void Route::glance_absolute() {
  const std::string_view whole = path_;
  for (Mount& mount : mounts()) {
    if (std::string_view rest = whole; take_prefix(rest, mount.point)) {
      start_at(&mount, {}, rest);
      return;
    }
  }
  if (std::string_view rest = whole; !glance_at_own_link(whole)) {
    Mount* mount = find_original(rest);
    start_at(mount, {}, rest);
  }
}

bool Route::glance_at_own_link(std::string_view rest) {
  const int descriptor = take_own_link(rest);
  if (rest.empty() && place_.follow != Follow::kYes) {
    return false;
  }
  if (descriptor == -1) {
    // Another process's descriptor would lead the kernel to the agent's copy.
    const std::string_view whole = path_;
    struct stat status{};
    const bool is_barred = whole.starts_with("/proc/") && whole.contains("/fd/") &&
                           place_.follow == Follow::kYes &&
                           kernel(SYS_newfstatat, AT_FDCWD, path_, &status, 0) == 0 && is_stand_in(status);
    start_at(is_barred ? mounts().data() : nullptr, {.start = wire::Start::kDescription}, "");
    return is_barred;
  }
  start_in(descriptor, rest);
  return true;
}

/// Only by a mount point's name, or by a link that leads nowhere for the kernel.
bool Route::may_enter() {
  if (path_ == nullptr || mounts().empty()) {
    return false;
  }
  const std::string_view whole = path_;
  if (std::ranges::any_of(mounts(), [&](const Mount& mount) { return whole.contains(mount.last_name); })) {
    return true;
  }
  return crossings_ != 0 || has_dangling_link();
}

/// Goes up from the end to the first name that exists.
bool Route::has_dangling_link() {
  for (std::string_view path = path_;
       buffer_.assign({before(path, path.find_last_not_of('/') + 1)}) && !buffer_.view().empty();) {
    char letter = 0;
    if (const long size = kernel(SYS_readlinkat, folder_, buffer_.c_str(), &letter, 1); size != -ENOENT) {
      return size > 0 && kernel(SYS_faccessat, folder_, buffer_.c_str(), F_OK) != 0;
    }
    path = before(path, buffer_.view().rfind('/') + 1);
  }
  return false;
}

bool Route::arrives(const Path& done, std::string_view name, std::string_view rest, Path& spare) {
  for (Mount& mount : mounts()) {
    if (name == mount.last_name && is_same_folder(folder_, done.c_str(), mount.parent, spare)) {
      buffer_.splice("", rest);
      start_at(&mount, {}, buffer_.view());
      return true;
    }
  }
  return false;
}

[[gnu::noinline]] bool Route::enter() {
  if (!may_enter()) {
    return false;
  }
  // Not on the stack, which may be a small one.
  const Scratch memory(3 * sizeof(Path));
  if (!memory) {
    return false;
  }
  auto& [left, done, target] = *memory.as<std::array<Path, 3>>();
  std::string_view rest = left.assign({path_}) ? left.view() : "";
  done.append(rest.starts_with('/') ? "/" : "");
  for (int links = crossings_; !is_only_slashes(rest);) {
    const std::string_view name = take_name(rest);
    const std::size_t folder_size = done.view().size();
    if (arrives(done, name, rest, target)) {
      crossings_ = links;
      return true;
    }
    const bool follows = !is_only_slashes(rest) || place_.follow == Follow::kYes ||
                         (place_.follow == Follow::kNo && !rest.empty());
    const long size = follows && done.append(name) ? kernel(SYS_readlinkat, folder_, done.c_str(),
                                                            target.room().data(), target.room().size())
                                                   : -ENOENT;
    if (size == -EINVAL && done.append("/")) {
      continue;
    }
    target.resize(static_cast<std::size_t>(std::max(size, 0L)));
    if (size <= 0 || ++links > kMostLinks + 1 || !left.splice(target.view(), rest)) {
      return false;
    }
    rest = left.view();
    done.resize(folder_size);
    if (rest.starts_with('/')) {
      done.assign({"/"});
    }
  }
  return false;
}

bool Route::leave() {
  if (++crossings_ > kMostLinks) {
    return fail(ELOOP) == 0;
  }
  if (!buffer_.view().starts_with('/') && !buffer_.splice(mount_->parent, buffer_.view())) {
    return fail(ENAMETOOLONG) == 0;
  }
  folder_ = AT_FDCWD;
  path_ = buffer_.c_str();
  glance();
  if (mount_ == nullptr) {
    enter();
  }
  return true;
}

bool Route::settle() {
  if (mount_ == nullptr) {
    enter();
  }
  for (const int before = errno; mount_ != nullptr; errno = before) {
    Ask probe{.head = {.verb = Verb::kProbe}};
    if (ask_at(*this, probe) >= 0) {
      return true;
    }
    if (errno != wire::kElsewhere || !leave()) {
      return false;
    }
  }
  return true;
}

long route(const Target& target, Ask& ask, LocalCall local) {
  Route route(target);
  for (const int before = errno;; errno = before) {
    if (route.mount() == nullptr) {
      ask.mount = nullptr;
      const long result = local(route.folder(), route.path());
      if (result >= 0 || errno != ENOENT || !route.enter()) {
        return result;
      }
    } else if (const long result = ask_at(route, ask);
               result >= 0 || errno != wire::kElsewhere || !route.leave()) {
      return result;
    }
  }
}

long route(const Target& from, const Target& to, Ask& ask, Callback<long(const Route&, const Route&)> local) {
  if (from.path == nullptr || to.path == nullptr) {
    return fail(EFAULT);
  }
  Route source(from);
  Route goal(to);
  for (const int before = errno;; errno = before) {
    if (source.mount() != goal.mount() && (!source.settle() || !goal.settle())) {
      return -1;
    }
    if (source.mount() != goal.mount()) {
      return fail(EXDEV);
    }
    if (source.mount() == nullptr) {
      const long result = local(source, goal);
      if (result >= 0 || errno != ENOENT || !(source.enter() || goal.enter())) {
        return result;
      }
      continue;
    }
    ask.head.other = goal.place();
    ask.other_path = goal.path();
    ask.exits[1] = &goal.exit();
    const long result = ask_at(source, ask);
    Route& leaver = errno == wire::kElsewhere ? source : goal;
    if (result >= 0 || errno < wire::kElsewhere || !leaver.leave()) {
      return result;
    }
  }
}

long route(const Target& target, LocalCall local, Callback<long()> remote) {
  Ask probe{.head = {.verb = Verb::kProbe}};
  const long result = route(target, probe, local);
  return probe.mount != nullptr && result >= 0 ? remote() : result;
}

}  // namespace hither::preload
