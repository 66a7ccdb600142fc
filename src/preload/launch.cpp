#include "preload/launch.h"

#include <paths.h>

#include "preload/libraries.h"

namespace hither::preload {
namespace {

/// Linux's limits for scripts.
constexpr int kMostInterpreters = 4;
constexpr std::size_t kLongestFirstLine = 255;

constinit bool refuses_static = false;

std::size_t count_of(Words words) {
  std::size_t count = 0;
  while (words != nullptr && words[count] != nullptr) {
    ++count;
  }
  return count;
}

/// `library_folders` has a colon after each.
int start_with_library(const char* path, Words words, Words environment, std::string_view library_folders,
                       Starter start) {
  constexpr std::string_view kPreload = "LD_PRELOAD";
  constexpr std::string_view kFolders = "LD_LIBRARY_PATH";
  const auto value_of = [&](std::string_view name) -> std::string_view {
    const char* value = find_variable(environment, name);
    return value != nullptr ? value : "";
  };
  const bool lacks_library = !value_of(kPreload).contains(agent::kLibraryName);
  const bool lacks_mounts = find_variable(environment, agent::kMountsVariable) == nullptr;
  if (!expose_inherited()) {
    return errno;
  }
  if (!lacks_library && !lacks_mounts && library_folders.empty()) {
    return start(path, const_cast<char**>(words), const_cast<char**>(environment));
  }
  const std::size_t count = count_of(environment);
  const Scratch list((count + 4) * sizeof(char*));
  const Scratch texts(value_of(kPreload).size() + value_of(kFolders).size() + 3 * PATH_MAX);
  if (!list || !texts) {
    return ENOMEM;
  }
  const char** end =
      std::copy_if(environment, environment + count, list.as<const char*>(), [&](std::string_view entry) {
        const std::string_view name = take_until(entry, '=');
        return !(lacks_library && name == kPreload) && !(!library_folders.empty() && name == kFolders);
      });
  char* text = texts.as<char>();
  const auto set = [&](std::string_view name, std::string_view first, std::string_view second) {
    *end++ = text;
    const std::string_view colon = first.empty() || second.empty() ? "" : ":";
    for (const std::string_view part : {name, std::string_view("="), first, colon, second}) {
      text = std::ranges::copy(part, text).out;
    }
    ++text;
  };
  if (lacks_library) {
    set(kPreload, value_of(kPreload), library_path());
  }
  if (!library_folders.empty()) {
    set(kFolders, before(library_folders, library_folders.size() - 1), value_of(kFolders));
  }
  *end = lacks_mounts ? mounts_setting() : nullptr;
  return start(path, const_cast<char**>(words), list.as<char*>());
}

int launch_file(const char* path, Words words, Words environment, int depth, Starter start);

/// With `first` in place of the first word.
int launch_through(std::initializer_list<const char*> first, Words words, Words environment, int depth,
                   Starter start) {
  const std::size_t count = std::max<std::size_t>(count_of(words), 1);
  const Scratch list((first.size() + count) * sizeof(char*));
  if (!list || depth == kMostInterpreters) {
    return list ? ELOOP : ENOMEM;
  }
  const char** end = std::ranges::remove_copy(first, list.as<const char*>(), nullptr).out;
  std::copy_n(words + 1, count - 1, end);
  return launch_file(*first.begin(), list.as<const char*>(), environment, depth + 1, start);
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

bool is_beyond_kernel(const char* path) {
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
  const ElfFile file(local.c_str());
  if (const Interpreter interpreter(file.bytes());
      interpreter.path()[0] != '\0' && (staged == Staged::kCopied || is_beyond_kernel(interpreter.path()))) {
    const bool may_run = staged == Staged::kCopied || faccessat(AT_FDCWD, path, X_OK, AT_EACCESS) == 0;
    return may_run ? launch_through({interpreter.path(), interpreter.argument(), path}, words, environment,
                                    depth, start)
                   : EACCES;
  }
  if (file.is_static()) {
    tell(
        {path, " is statically linked, so it cannot see ", mounts()[0].point, "; use 'hither mount' for it"});
    if (refuses_static) {
      return kStaticProgram;
    }
  }
  Path folders;
  const char* inherited = find_variable(environment, "LD_LIBRARY_PATH");
  stage_libraries(file, local.view(), environment, [&](const Path& library) {
    Path folder;
    folder.assign({before(library.view(), library.view().rfind('/')), ":"});
    if (!folders.view().contains(folder.view()) &&
        (inherited == nullptr || !std::string_view(inherited).contains(folder.view()))) {
      folders.append(folder.view());
    }
  });
  return start_with_library(local.c_str(), words, environment, folders.view(), start);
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
