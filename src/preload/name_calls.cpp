// Making, linking, renaming and removing.
#include <cstdio>

#include "preload/route.h"

// NOLINTBEGIN(readability-identifier-naming): some of libc's names start with underscores.
namespace hither::preload {
namespace {

int make(int folder, const char* path, Ask ask, LocalCall local) {
  ask.head.verb = Verb::kMake;
  return narrow(route({folder, path, Follow::kNever}, ask, local));
}

}  // namespace

HITHER_HOOK(int, mkdirat, int folder, const char* path, mode_t mode) {
  return make(folder, path, {.head = {.mode = S_IFDIR | (mode & (ACCESSPERMS | S_ISVTX))}},
              [&](int at, const char* rest) { return HITHER_REAL(mkdirat)(at, rest, mode); });
}
HITHER_HOOK(int, mkdir, const char* path, mode_t mode) { return hook::mkdirat(AT_FDCWD, path, mode); }

HITHER_HOOK(int, mknodat, int folder, const char* path, mode_t mode, dev_t device) {
  const auto local = [&](int at, const char* rest) { return HITHER_REAL(mknodat)(at, rest, mode, device); };
  const mode_t typed = (mode & (S_IFMT | ALLPERMS)) | ((mode & S_IFMT) == 0 ? S_IFREG : 0);
  if (!S_ISREG(typed) && !S_ISFIFO(typed) && !S_ISSOCK(typed) && !S_ISCHR(typed) && !S_ISBLK(typed)) {
    return local(folder, path);  // Which refuses it before looking at the path.
  }
  return make(folder, path, {.head = {.mode = typed, .offset = static_cast<std::int64_t>(device)}}, local);
}
HITHER_HOOK(int, mknod, const char* path, mode_t mode, dev_t device) {
  return hook::mknodat(AT_FDCWD, path, mode, device);
}
HITHER_HOOK(int, __xmknodat, int /*version*/, int folder, const char* path, mode_t mode,
            const dev_t* device) {
  return hook::mknodat(folder, path, mode, *device);
}
HITHER_HOOK(int, __xmknod, int /*version*/, const char* path, mode_t mode, const dev_t* device) {
  return hook::mknodat(AT_FDCWD, path, mode, *device);
}
HITHER_HOOK(int, mkfifoat, int folder, const char* path, mode_t mode) {
  return hook::mknodat(folder, path, mode | S_IFIFO, 0);
}
HITHER_HOOK(int, mkfifo, const char* path, mode_t mode) { return hook::mkfifoat(AT_FDCWD, path, mode); }

HITHER_HOOK(int, symlinkat, const char* target, int folder, const char* path) {
  const auto local = [&](int at, const char* rest) { return HITHER_REAL(symlinkat)(target, at, rest); };
  const std::string_view text = target != nullptr ? target : "";
  if (text.empty() || text.size() >= PATH_MAX) {
    return local(folder, path);  // As above.
  }
  return make(folder, path, {.head = {.mode = S_IFLNK | ACCESSPERMS}, .data = text}, local);
}
HITHER_HOOK(int, symlink, const char* target, const char* path) {
  return hook::symlinkat(target, AT_FDCWD, path);
}

HITHER_HOOK(int, linkat, int old_folder, const char* old_path, int folder, const char* path, int flags) {
  if ((flags & ~(AT_SYMLINK_FOLLOW | AT_EMPTY_PATH)) != 0) {
    return HITHER_REAL(linkat)(old_folder, old_path, folder, path, flags);
  }
  Ask ask{.head = {.verb = Verb::kLink}};
  const int following = (flags & AT_SYMLINK_FOLLOW) != 0 ? 0 : AT_SYMLINK_NOFOLLOW;
  return narrow(route(Target::at(old_folder, old_path, flags | following), {folder, path, Follow::kNever},
                      ask, [&](const Route& from, const Route& to) {
                        return HITHER_REAL(linkat)(from.folder(), from.path(), to.folder(), to.path(), flags);
                      }));
}
HITHER_HOOK(int, link, const char* old_path, const char* path) {
  return hook::linkat(AT_FDCWD, old_path, AT_FDCWD, path, 0);
}

HITHER_HOOK(int, renameat2, int old_folder, const char* old_path, int folder, const char* path,
            unsigned flags) {
  Ask ask{.head = {.verb = Verb::kRename, .flags = flags}};
  return narrow(route({old_folder, old_path, Follow::kNever}, {folder, path, Follow::kNever}, ask,
                      [&](const Route& from, const Route& to) {
                        return HITHER_REAL(renameat2)(from.folder(), from.path(), to.folder(), to.path(),
                                                      flags);
                      }));
}
HITHER_HOOK(int, renameat, int old_folder, const char* old_path, int folder, const char* path) {
  return hook::renameat2(old_folder, old_path, folder, path, 0);
}
HITHER_HOOK(int, rename, const char* old_path, const char* path) {
  return hook::renameat2(AT_FDCWD, old_path, AT_FDCWD, path, 0);
}

HITHER_HOOK(int, unlinkat, int folder, const char* path, int flags) {
  if ((flags & ~AT_REMOVEDIR) != 0) {
    return fail(EINVAL);
  }
  Ask ask{.head = {.verb = Verb::kRemove, .flags = static_cast<std::uint32_t>(flags)}};
  return narrow(route({folder, path, Follow::kNever}, ask,
                      [&](int at, const char* rest) { return HITHER_REAL(unlinkat)(at, rest, flags); }));
}
HITHER_HOOK(int, unlink, const char* path) { return hook::unlinkat(AT_FDCWD, path, 0); }
HITHER_HOOK(int, rmdir, const char* path) { return hook::unlinkat(AT_FDCWD, path, AT_REMOVEDIR); }
HITHER_HOOK(int, remove, const char* path) {
  const int result = hook::unlink(path);
  return result != 0 && errno == EISDIR ? hook::rmdir(path) : result;
}

}  // namespace hither::preload
// NOLINTEND(readability-identifier-naming)
