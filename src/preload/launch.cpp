#include "preload/launch.h"

#include <alloca.h>
#include <paths.h>

#include "preload/libraries.h"

namespace hither::preload {
namespace {

/// Linux's limits for scripts.
constexpr int kMostInterpreters = 4;
constexpr std::size_t kLongestFirstLine = 255;

constexpr std::string_view kPreload = "LD_PRELOAD";
constexpr std::string_view kFolders = "LD_LIBRARY_PATH";

/// Ends a folder that is there for one program, and not for its children.
constexpr std::string_view kAddedMark = "/./.";

constinit bool refuses_static = false;

std::size_t count_of(Words words) {
  std::size_t count = 0;
  while (words != nullptr && words[count] != nullptr) {
    ++count;
  }
  return count;
}

std::string_view value_in(Words environment, std::string_view name) {
  const char* value = find_variable(environment, name);
  return value != nullptr ? value : "";
}

/// Without the folders that were put before them for the program that is running now.
std::string_view own_library_folders(Words environment) {
  std::string_view folders = value_in(environment, kFolders);
  for (std::string_view rest = folders; !rest.empty();) {
    const std::string_view first = take_until(rest, ':');
    if (!first.contains(kProgramsSuffix) || !first.ends_with(kAddedMark)) {
      break;
    }
    folders = rest;
  }
  return folders;
}

// The lists for a new program are on the stack. What a child of vfork has mapped would stay in its parent.

int start_with_library(const char* path, Words words, Words environment, std::string_view added_folders,
                       Starter start) {
  const std::string_view preloaded = value_in(environment, kPreload);
  const std::string_view folders = own_library_folders(environment);
  const bool lacks_library = !preloaded.contains(agent::kLibraryName);
  const bool lacks_mounts = find_variable(environment, agent::kMountsVariable) == nullptr;
  const bool changes_folders = !added_folders.empty() || folders != value_in(environment, kFolders);
  if (!expose_inherited()) {
    return errno;
  }
  if (!lacks_library && !lacks_mounts && !changes_folders) {
    return start(path, const_cast<char**>(words), const_cast<char**>(environment));
  }
  const std::size_t count = count_of(environment);
  auto* list = static_cast<const char**>(alloca((count + 4) * sizeof(char*)));
  const char** end = std::copy_if(environment, environment + count, list, [&](std::string_view entry) {
    const std::string_view name = take_until(entry, '=');
    return !(lacks_library && name == kPreload) && !(changes_folders && name == kFolders);
  });
  const std::string_view library = lacks_library ? library_path() : "";
  auto* text =
      static_cast<char*>(alloca(kPreload.size() + preloaded.size() + library.size() + kFolders.size() +
                                added_folders.size() + folders.size() + 2 * sizeof "=:"));
  const auto set = [&](std::string_view name, std::string_view first, std::string_view second) {
    *end++ = text;
    const std::string_view colon = first.empty() || second.empty() ? "" : ":";
    for (const std::string_view part : {name, std::string_view("="), first, colon, second}) {
      text = std::ranges::copy(part, text).out;
    }
    *text++ = '\0';
  };
  if (lacks_library) {
    set(kPreload, preloaded, library);
  }
  if (changes_folders && !(added_folders.empty() && folders.empty())) {
    set(kFolders, added_folders, folders);
  }
  end[0] = lacks_mounts ? mounts_setting() : nullptr;
  end[1] = nullptr;
  return start(path, const_cast<char**>(words), const_cast<char**>(list));
}

int launch_file(const char* path, Words words, Words environment, int depth, Starter start);

/// With `first` in place of the first word.
int launch_through(std::initializer_list<const char*> first, Words words, Words environment, int depth,
                   Starter start) {
  const std::size_t count = std::max<std::size_t>(count_of(words), 1);
  if (depth == kMostInterpreters) {
    return ELOOP;
  }
  auto* list = static_cast<const char**>(alloca((first.size() + count) * sizeof(char*)));
  const char** end = std::ranges::remove_copy(first, list, nullptr).out;
  *std::copy_n(words + 1, count - 1, end) = nullptr;
  return launch_file(*first.begin(), list, environment, depth + 1, start);
}

/// The first line of a script, taken apart as Linux does it.
class Interpreter {
 public:
  explicit Interpreter(std::string_view script) {
    constexpr std::string_view kBlanks = " \t";
    std::string_view line = script.starts_with("#!") ? from(before(script, kLongestFirstLine), 2) : "";
    line = before(line, line.find_first_of(std::string_view("\n\0", 2)));
    line = before(line, line.find_last_not_of(kBlanks) + 1);
    line = from(line, line.find_first_not_of(kBlanks));
    std::ranges::copy(line, text_.begin());
    if (const std::size_t blank = line.find_first_of(kBlanks); blank != std::string_view::npos) {
      text_[blank] = '\0';
      argument_ = &text_[line.find_first_not_of(kBlanks, blank)];
    }
  }
  Interpreter(const Interpreter&) = delete;
  Interpreter& operator=(const Interpreter&) = delete;

  /// Empty if it is no script.
  [[nodiscard]] const char* path() const { return text_.data(); }
  [[nodiscard]] const char* argument() const { return argument_; }

 private:
  std::array<char, kLongestFirstLine + 1> text_{};
  const char* argument_ = nullptr;
};

[[gnu::noinline]] bool is_beyond_kernel(const char* path) {
  Route route({.path = path});
  return route.mount() != nullptr ||
         (kernel(SYS_faccessat, AT_FDCWD, path, F_OK) == -ENOENT && route.enter());
}

int launch_file(const char* path, Words words, Words environment, int depth, Starter start) {
  Path local;
  const Staged staged = stage({.path = path}, false, local, [](const char* rest) {
    const long result = kernel(SYS_faccessat, AT_FDCWD, rest, F_OK);
    return result == -ENOENT || result == -ENOTDIR ? fail(-result) : 0;
  });
  if (staged == Staged::kFailed) {
    return errno;
  }
  Path folders;
  bool is_static = false;
  const Interpreter interpreter = [&] {
    const ElfFile file(local.c_str());
    is_static = file.is_static();
    stage_libraries(file, local.view(), own_library_folders(environment), [&](const Path& library) {
      const std::string_view folder = before(library.view(), library.view().rfind('/'));
      std::string_view known = folders.view();
      while (!known.empty() && !(known.starts_with(folder) &&
                                 before(from(known, folder.size()), kAddedMark.size()) == kAddedMark)) {
        take_until(known, ':');
      }
      if (known.empty()) {
        folders.assign({folders.view(), folders.view().empty() ? "" : ":", folder, kAddedMark});
      }
    });
    return Interpreter(file.bytes());
  }();
  if (interpreter.path()[0] != '\0' && (staged == Staged::kCopied || is_beyond_kernel(interpreter.path()))) {
    const bool may_run = staged == Staged::kCopied || faccessat(AT_FDCWD, path, X_OK, AT_EACCESS) == 0;
    return may_run ? launch_through({interpreter.path(), interpreter.argument(), path}, words, environment,
                                    depth, start)
                   : EACCES;
  }
  if (is_static) {
    tell(
        {path, " is statically linked, so it cannot see ", mounts()[0].point, "; use 'hither mount' for it"});
  }
  return is_static && refuses_static
             ? kStaticProgram
             : start_with_library(local.c_str(), words, environment, folders.view(), start);
}

int launch_found(const char* path, const Launch& launch, Starter start) {
  const int error = launch_file(path, launch.words, launch.environment, 0, start);
  return error == ENOEXEC && launch.uses_shell
             ? launch_through({_PATH_BSHELL, path}, launch.words, launch.environment, 0, start)
             : error;
}

}  // namespace

void refuse_static_programs() { refuses_static = true; }

int launch(const Launch& launch, Starter start) {
  if (launch.path == nullptr) {
    return EFAULT;
  }
  const std::string_view name = launch.path;
  if (!launch.searches || name.empty() || name.contains('/')) {
    return launch_found(launch.path, launch, start);
  }
  const char* search = find_variable(environ, "PATH");
  int outcome = ENOENT;
  std::string_view folders = search != nullptr ? search : "/bin:/usr/bin";
  for (bool is_last = false; !is_last;) {
    is_last = !folders.contains(':');
    const std::string_view folder = take_until(folders, ':');
    Path path;
    const int error = path.assign({folder, folder.empty() ? "" : "/", name})
                          ? launch_found(path.c_str(), launch, start)
                          : ENOENT;
    // A volume that is out of reach must not hide the programs that come later.
    if (error != EACCES && error != ENOENT && error != ENOTDIR && error != ESTALE && error != ENOTCONN) {
      return error;
    }
    outcome = outcome == EACCES ? outcome : error;
  }
  return outcome;
}

int launch_unseen(Words words, Words environment, Starter start) {
  return start_with_library("", words, environment, "", start);
}

}  // namespace hither::preload
