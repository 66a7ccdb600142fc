// scandir, glob and nftw, whose own calls inside libc pass no hook.
#include <dirent.h>
#include <fts.h>
#include <ftw.h>
#include <glob.h>
#include <search.h>

#include <cstdlib>
#include <tuple>

#include "preload/route.h"
#include "preload/working_folder.h"

namespace hither::preload {
namespace {

using Filter = int (*)(const dirent*);
using Order = int (*)(const dirent**, const dirent**);

// NOLINTNEXTLINE(concurrency-mt-unsafe): no other thread has the stream.
dirent* read_entry(void* stream) { return readdir(static_cast<DIR*>(stream)); }

void free_entries(dirent** entries, int count) {
  std::for_each(entries, entries + count, free);
  free(static_cast<void*>(entries));
}

/// Returns 0 or an errno.
int collect(DIR* stream, Filter filter, dirent**& entries, int& count) {
  while (true) {
    errno = 0;
    const dirent* entry = read_entry(stream);
    if (entry == nullptr) {
      return errno;
    }
    if (filter != nullptr && filter(entry) == 0) {
      continue;
    }
    const auto size = static_cast<std::size_t>(count);
    void* grown = (size & (size - 1)) == 0
                      ? reallocarray(static_cast<void*>(entries), 2 * size + 1, sizeof(void*))
                      : static_cast<void*>(entries);
    entries = grown != nullptr ? static_cast<dirent**>(grown) : entries;
    void* copy = grown != nullptr ? malloc(entry->d_reclen) : nullptr;
    if (copy == nullptr) {
      return ENOMEM;
    }
    entries[count++] = static_cast<dirent*>(std::memcpy(copy, entry, entry->d_reclen));
  }
}

int scan(int folder, const char* path, dirent*** into, Filter filter, Order order) {
  const int before = errno;
  const int descriptor = openat(folder, path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  DIR* stream = descriptor >= 0 ? fdopendir(descriptor) : nullptr;
  if (stream == nullptr) {
    const KeptErrno kept;
    close(descriptor);
    return -1;
  }
  dirent** entries = nullptr;
  int count = 0;
  const int error = collect(stream, filter, entries, count);
  closedir(stream);
  if (error != 0) {
    free_entries(entries, count);
    return fail(error);
  }
  if (order != nullptr && count != 0) {
    qsort(static_cast<void*>(entries), static_cast<std::size_t>(count), sizeof(void*),
          reinterpret_cast<comparison_fn_t>(order));
  }
  *into = entries;
  errno = before;
  return count;
}

using Visit = Callback<int(const char*, const struct stat*, int, FTW*)>;

/// It lists each folder whole before it goes down, and so holds no descriptor for a level.
class Walk {
 public:
  Walk(Visit visit, int flags) : visit_(visit), flags_(flags) {}
  Walk(const Walk&) = delete;
  Walk& operator=(const Walk&) = delete;

  ~Walk() {
    const KeptErrno kept;
    tdestroy(seen_, free);
    if (start_ >= 0) {
      std::ignore = fchdir(start_);
      close(start_);
    }
  }

  int run(std::string_view top) {
    top = before(top, std::max<std::size_t>(top.find_last_not_of('/') + 1, 1));
    if (!path_.assign({top})) {
      return fail(ENAMETOOLONG);
    }
    start_ = has(FTW_CHDIR) ? open(".", O_PATH | O_CLOEXEC) : AT_FDCWD;
    const int result =
        start_ == -1 ? -1 : step({.base = narrow(static_cast<long>(top.rfind('/') + 1)), .level = 0});
    return skips(result, FTW_SKIP_SUBTREE) || skips(result, FTW_SKIP_SIBLINGS) ? 0 : result;
  }

 private:
  struct Identity {
    dev_t device;
    ino_t inode;
  };

  [[nodiscard]] bool has(int flag) const { return (flags_ & flag) != 0; }
  [[nodiscard]] bool skips(int result, int what) const { return has(FTW_ACTIONRETVAL) && result == what; }

  /// Where links are followed, a folder is visited once.
  bool is_new(const struct stat& status) {
    const Identity identity{status.st_dev, status.st_ino};
    const auto compare = [](const void* one, const void* other) {
      return std::memcmp(one, other, sizeof(Identity));
    };
    if (has(FTW_PHYS) || tfind(&identity, &seen_, compare) != nullptr) {
      return has(FTW_PHYS);
    }
    if (void* kept = malloc(sizeof identity)) {
      tsearch(std::memcpy(kept, &identity, sizeof identity), &seen_, compare);
    }
    return true;
  }

  /// With FTW_CHDIR, from the folder whose path has that size.
  int report(const struct stat& status, int type, FTW place, std::size_t folder_size) {
    if (has(FTW_CHDIR)) {
      Path folder;
      folder.assign({folder_size == 0 ? "." : before(path_.view(), folder_size)});
      if (fchdir(start_) != 0 || chdir(folder.c_str()) != 0) {
        return -1;
      }
    }
    return visit_(path_.c_str(), &status, type, &place);
  }

  int step(FTW place) {
    struct stat status{};
    const auto base = static_cast<std::size_t>(place.base);
    if (fstatat(start_, path_.c_str(), &status, has(FTW_PHYS) ? AT_SYMLINK_NOFOLLOW : 0) != 0) {
      const int error = errno;
      if (error == ENOENT && fstatat(start_, path_.c_str(), &status, AT_SYMLINK_NOFOLLOW) == 0) {
        return report(status, FTW_SLN, place, base);
      }
      return place.level != 0 && (error == ENOENT || error == EACCES) ? report(status, FTW_NS, place, base)
                                                                      : fail(error);
    }
    device_ = place.level == 0 ? status.st_dev : device_;
    if (has(FTW_MOUNT) && status.st_dev != device_) {
      return 0;
    }
    if (!S_ISDIR(status.st_mode)) {
      return report(status, S_ISLNK(status.st_mode) ? FTW_SL : FTW_F, place, base);
    }
    return is_new(status) ? step_into(status, place) : 0;
  }

  int step_into(const struct stat& status, FTW place) {
    const auto base = static_cast<std::size_t>(place.base);
    if (faccessat(start_, path_.c_str(), R_OK, AT_EACCESS) != 0) {
      return errno == EACCES ? report(status, FTW_DNR, place, base) : -1;
    }
    int result = has(FTW_DEPTH) ? 0 : report(status, FTW_D, place, base);
    if (result != 0) {
      return result;
    }
    dirent** entries = nullptr;
    const int count = scan(start_, path_.c_str(), &entries, nullptr, nullptr);
    if (count < 0) {
      return errno == ENOENT ? 0 : -1;
    }
    const std::size_t size = path_.view().size();
    for (int index = 0; index < count && (result == 0 || skips(result, FTW_SKIP_SUBTREE)); ++index) {
      const std::string_view name = entries[index]->d_name;
      if (name != "." && name != "..") {
        result = path_.assign({path_.view(), path_.view().ends_with('/') ? "" : "/", name})
                     ? step({.base = narrow(static_cast<long>(path_.view().size() - name.size())),
                             .level = place.level + 1})
                     : fail(ENAMETOOLONG);
        path_.resize(size);
      }
    }
    free_entries(entries, count);
    result = skips(result, FTW_SKIP_SUBTREE) || skips(result, FTW_SKIP_SIBLINGS) ? 0 : result;
    return result == 0 && has(FTW_DEPTH) ? report(status, FTW_DP, place, size) : result;
  }

  Visit visit_;
  int flags_;
  int start_ = AT_FDCWD;
  dev_t device_ = 0;
  void* seen_ = nullptr;
  Path path_;
};

}  // namespace

HITHER_HOOK(int, scandirat, int folder, const char* path, dirent*** into, Filter filter, Order order) {
  return narrow(route(
      {folder, path},
      [&](int at, const char* rest) { return HITHER_REAL(scandirat)(at, rest, into, filter, order); },
      [&] { return scan(folder, path, into, filter, order); }));
}
HITHER_HOOK(int, scandir, const char* path, dirent*** into, Filter filter, Order order) {
  return hook::scandirat(AT_FDCWD, path, into, filter, order);
}
HITHER_ALIASES(scandirat, scandirat64);
HITHER_ALIASES(scandir, scandir64);

HITHER_HOOK(int, glob, const char* pattern, int flags, int (*on_error)(const char*, int), glob_t* found) {
  if ((flags & GLOB_ALTDIRFUNC) != 0 || found == nullptr || mounts().empty()) {
    return HITHER_REAL(glob)(pattern, flags, on_error, found);
  }
  found->gl_opendir = [](const char* path) -> void* { return opendir(path); };
  found->gl_readdir = read_entry;
  found->gl_closedir = [](void* stream) { closedir(static_cast<DIR*>(stream)); };
  found->gl_stat = stat;
  found->gl_lstat = lstat;
  const int result = HITHER_REAL(glob)(pattern, flags | GLOB_ALTDIRFUNC, on_error, found);
  found->gl_flags &= ~GLOB_ALTDIRFUNC;
  return result;
}
HITHER_ALIASES(glob, glob64);

/// It would take the volume's folders for empty ones.
HITHER_HOOK(FTS*, fts_open, char* const* paths, int options, int (*order)(const FTSENT**, const FTSENT**)) {
  for (char* const* path = paths; *path != nullptr; ++path) {
    if (Route route({.path = *path}); !route.settle() || route.mount() != nullptr) {
      errno = ENOTSUP;
      return nullptr;
    }
  }
  return HITHER_REAL(fts_open)(paths, options, order);
}
HITHER_ALIASES(fts_open, fts64_open);

HITHER_HOOK(int, nftw, const char* path, int (*visit)(const char*, const struct stat*, int, FTW*),
            int descriptors, int flags) {
  const auto walk = [&] { return Walk(visit, flags).run(path); };
  const auto local = [&](int, const char* rest) {
    // libc knows neither the way back into a volume nor the path that was given.
    const bool needs_own = rest != path || ((flags & FTW_CHDIR) != 0 && working_folder().mount != nullptr);
    return needs_own ? walk() : HITHER_REAL(nftw)(path, visit, descriptors, flags);
  };
  return narrow(
      route({.path = path, .follow = (flags & FTW_PHYS) != 0 ? Follow::kNo : Follow::kYes}, local, walk));
}
HITHER_ALIASES(nftw, nftw64);

HITHER_HOOK(int, ftw, const char* path, int (*visit)(const char*, const struct stat*, int), int descriptors) {
  const auto adapt = [&](const char* name, const struct stat* status, int type, FTW*) {
    return visit(name, status, type == FTW_SLN ? FTW_NS : type);
  };
  const auto walk = [&] { return Walk(adapt, 0).run(path); };
  return narrow(route(
      {.path = path},
      [&](int, const char* rest) {
        return rest != path ? walk() : HITHER_REAL(ftw)(path, visit, descriptors);
      },
      walk));
}
HITHER_ALIASES(ftw, ftw64);

}  // namespace hither::preload
