#include "preload/libraries.h"

#include <elf.h>

namespace hither::preload {
namespace {

constexpr int kDeepest = 12;
constexpr std::size_t kMostLibraries = 512;

constexpr auto kCheckReadable = [](const char* path) -> long {
  const long result = kernel(SYS_faccessat, AT_FDCWD, path, R_OK);
  return result < 0 ? fail(-result) : 0;
};

/// Looks in folders with colons between them. `is_near` says that it was found by way of $ORIGIN.
Staged search(std::string_view folders, std::string_view origin, std::string_view name, Path& into,
              bool& is_near) {
  while (!folders.empty()) {
    std::string_view folder = take_until(folders, ':');
    is_near = false;
    for (const std::string_view spelling : {"$ORIGIN", "${ORIGIN}"}) {
      is_near |= folder.starts_with(spelling);
      folder = from(folder, folder.starts_with(spelling) ? spelling.size() : 0);
    }
    Path candidate;
    if (candidate.assign({is_near ? origin : "", folder.empty() && !is_near ? "." : folder, "/", name})) {
      if (const Staged staged = stage({.path = candidate.c_str()}, true, into, kCheckReadable);
          staged != Staged::kFailed) {
        is_near = is_near && kCheckReadable(candidate.c_str()) == 0;
        return staged;
      }
      // The loader would find the copy of one that has gone with its folder.
      if (std::string_view rest = candidate.view(); errno == ENOENT && find_original(rest) != nullptr) {
        kernel(SYS_unlinkat, AT_FDCWD, candidate.c_str(), 0);
      }
    }
  }
  return Staged::kFailed;
}

class Needs {
 public:
  Needs(std::string_view folders, Callback<void(const Path&)> found) : folders_(folders), found_(found) {}

  void follow(const ElfFile& file, std::string_view path, int depth) {
    std::string_view own_folders;
    for (const long tag : {DT_RPATH, DT_RUNPATH}) {
      file.visit(tag, [&](std::string_view folders) { own_folders = folders; });
    }
    if (depth == kDeepest || (own_folders.empty() && folders_.empty())) {
      return;
    }
    const std::string_view origin = path.contains('/') ? before(path, path.rfind('/')) : ".";
    file.visit(DT_NEEDED, [&](std::string_view name) {
      if (name.contains('/') || !is_new(name)) {
        return;
      }
      Path copy;
      bool is_near = false;
      Staged staged = search(folders_, origin, name, copy, is_near);
      staged = staged == Staged::kFailed ? search(own_folders, origin, name, copy, is_near) : staged;
      if (staged == Staged::kCopied) {
        follow(ElfFile(copy.c_str()), copy.view(), depth + 1);
        if (!is_near) {
          found_(copy);
        }
      }
    });
  }

 private:
  bool is_new(std::string_view name) {
    const std::uint64_t sum = hash(name);
    const std::span seen = std::span(seen_).first(count_);
    if (count_ == seen_.size() || std::ranges::find(seen, sum) != seen.end()) {
      return false;
    }
    seen_[count_++] = sum;
    return true;
  }

  std::string_view folders_;
  Callback<void(const Path&)> found_;
  std::size_t count_ = 0;
  std::array<std::uint64_t, kMostLibraries> seen_;
};

/// False if the loader is to have the name as it is.
[[gnu::noinline]] bool open_library(const char* name, int flags, void*& library) {
  const KeptErrno kept;
  Path copy;
  bool is_near = false;
  const char* folders = find_variable(environ, "LD_LIBRARY_PATH");
  const Staged staged = std::strchr(name, '/') != nullptr
                            ? stage({.path = name}, true, copy, kCheckReadable)
                            : search(folders != nullptr ? folders : "", ".", name, copy, is_near);
  if (staged == Staged::kFailed) {
    return false;
  }
  // Once loaded, a library answers to its soname.
  const auto real = HITHER_REAL(dlopen);
  stage_libraries(ElfFile(copy.c_str()), copy.view(), folders != nullptr ? folders : "",
                  [&](const Path& needed) { real(needed.c_str(), RTLD_LAZY | (flags & RTLD_NOLOAD)); });
  if (staged == Staged::kLocal && (copy.view() == name || std::strchr(name, '/') == nullptr)) {
    return false;
  }
  library = real(copy.c_str(), flags);
  return true;
}

constinit thread_local void* opened [[gnu::tls_model("initial-exec")]] = nullptr;

}  // namespace

Staged stage(const Target& target, bool is_library, Path& into, Callback<long(const char*)> check) {
  Ask ask{.head = {.verb = Verb::kStage, .flags = is_library ? 1U : 0U, .length = into.room().size()},
          .data = kProgramsSuffix,
          .room = into.room(),
          .is_tagged = true};
  const long result = route(target, ask, [&](int, const char* rest) {
    return into.assign({rest}) ? check(into.c_str()) : fail(ENAMETOOLONG);
  });
  if (result < 0 || ask.mount == nullptr) {
    return result < 0 ? Staged::kFailed : Staged::kLocal;
  }
  into.resize(ask.reply.data_length);
  return Staged::kCopied;
}

void stage_libraries(const ElfFile& file, std::string_view path, std::string_view folders,
                     Callback<void(const Path&)> found) {
  const KeptErrno kept;
  Needs(folders, found).follow(file, path, 0);
}

/// The loader searches by who has called it. So this ends in a jump, which a variable on the stack would
/// prevent.
HITHER_HOOK(void*, dlopen, const char* name, int flags) {
  if (name != nullptr && !mounts().empty() && open_library(name, flags, opened)) {
    return opened;
  }
  return HITHER_REAL(dlopen)(name, flags);
}

}  // namespace hither::preload
