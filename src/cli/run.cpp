#include <dlfcn.h>
#include <fmt/core.h>
#include <sys/wait.h>

#include <filesystem>

#include "agent/mount_list.h"
#include "cli/agent.h"
#include "cli/child.h"
#include "cli/mount_link.h"
#include "cli/process.h"
#include "cli/status_text.h"

namespace hither::cli {
namespace {

namespace paths = std::filesystem;

// As a shell's.
constexpr int kCannotRun = 126;
constexpr int kNotFound = 127;

constexpr std::chrono::seconds kExitPatience{5};

bool is_there(const std::string& path) {
  std::error_code unknown;
  return paths::exists(paths::symlink_status(path, unknown));
}

/// Beside the program, or where an installation has it.
Result<std::string> find_library() {
  std::error_code error;
  const paths::path folder = paths::read_symlink("/proc/self/exe", error).parent_path();
  for (const paths::path& place :
       {folder, folder.parent_path() / "lib/hither", folder.parent_path() / "lib"}) {
    if (const std::string library = place / agent::kLibraryName; is_there(library)) {
      return library.find_first_of(": ") == std::string::npos
                 ? Result<std::string>(library)
                 : fail(EINVAL, fmt::format("the dynamic loader cannot preload {}; move Hither to a path "
                                            "with no space or colon",
                                            library));
    }
  }
  return fail(ENOENT, fmt::format("{} is missing from {}; keep it beside the program, or in ../lib/hither",
                                  agent::kLibraryName, folder.native()));
}

Result<std::string> resolve_point(const std::string& given) {
  std::error_code error;
  paths::path path = paths::absolute(given, error).lexically_normal();
  path = path.has_filename() ? path : path.parent_path();
  if (is_there(path)) {
    return fail(
        EEXIST,
        fmt::format(
            "{} exists, so a call that Hither cannot see would land there; choose a path that does not",
            given));
  }
  const paths::path parent = paths::canonical(path.parent_path(), error);
  if (error || !paths::is_directory(parent, error)) {
    return fail(ENOENT, fmt::format("{} is not a folder; choose a path in one that exists, such as /work",
                                    path.parent_path().native()));
  }
  std::string point = parent / path.filename();
  if (point.find_first_of(":=") != std::string::npos) {
    return fail(EINVAL, fmt::format("{} has ':' or '=' in it; choose a path without", point));
  }
  const std::vector<MountEntry> others = preloaded_mounts();
  for (const MountEntry& other : others) {
    if (is_within(point, other.point)) {
      return fail(EINVAL,
                  fmt::format("{} is in the volume at {}; choose a path outside it", point, other.point));
    }
  }
  if (others.size() >= agent::kMostMounts) {
    return fail(EINVAL, fmt::format("a program can see only {} volumes; use 'hither mount' for more",
                                    agent::kMostMounts));
  }
  return point;
}

// NOLINTBEGIN(concurrency-mt-unsafe): the child has one thread.
void append_to_variable(const char* name, const std::string& entry) {
  const std::string old = getenv(name) != nullptr ? getenv(name) : "";
  setenv(name, (old.empty() ? entry : old + ":" + entry).c_str(), 1);
}

/// The library starts the command, because that may be in the volume.
int become(const std::vector<std::string>& words, const std::string& library, const std::string& entry) {
  void* launch = dlsym(RTLD_DEFAULT, "hither_launch");
  if (launch == nullptr) {
    void* loaded = dlopen(library.c_str(), RTLD_NOW);
    if (loaded == nullptr) {
      tell(dlerror());
      return kCannotRun;
    }
    launch = dlsym(loaded, "hither_launch");
    append_to_variable("LD_PRELOAD", library);
  }
  append_to_variable(agent::kMountsVariable.data(), entry);
  std::vector<const char*> list;
  list.reserve(words.size() + 1);
  for (const std::string& word : words) {
    list.push_back(word.c_str());
  }
  list.push_back(nullptr);
  const int error = reinterpret_cast<int (*)(const char* const*)>(launch)(list.data());
  if (error != 0) {
    tell(fmt::format("cannot run {} ({})", printable(words[0]), Error{.code = error}.describe()));
  }
  return error == ENOENT ? kNotFound : kCannotRun;
}
// NOLINTEND(concurrency-mt-unsafe)

Result<void> outcome_of_sync(const proto::MountReport& report) {
  if (report.done()) {
    return outcome_of(report);
  }
  return fail(ETIMEDOUT,
              fmt::format("ended with {} unsent, because {}; that work is kept on this machine, and the next "
                          "'hither run' or 'hither mount' of this volume sends it",
                          describe_unsent(report), describe_trouble(report)));
}

/// An agent that nobody else wants is gone when this returns.
Result<void> leave(HeldAgent& agent, const MountEntry& mount, bool impatient) {
  HITHER_ASSIGN(MountLink link, MountLink::open(mount, proto::MountRequest::AWAIT_END, impatient));
  const OtherProcess process(link.process());
  HITHER_ASSIGN(proto::MountReport report, link.next_report());
  HITHER_ASSIGN(const HeldAgent::Parting parting, agent.leave());
  while (parting.ends && !report.done()) {
    HITHER_ASSIGN(report, link.next_report());
  }
  std::ignore = parting.ends ? process.await_exit(kExitPatience) : Result<void>();
  return parting.failure.empty() ? outcome_of(report) : fail(EIO, parting.failure);
}

}  // namespace

Result<void> run(const RunCommand& command) {
  HITHER_ASSIGN(const std::string library, find_library());
  HITHER_ASSIGN(const std::string point, resolve_point(command.mount.mount_point));
  HITHER_ASSIGN(HeldAgent agent, HeldAgent::find_or_start(command.mount, {}));
  HITHER_TRY(resolve_point(point));  // Again, because it may be one of the folders that the agent has made.
  HITHER_ASSIGN(const int status, run_child([&] {
                  return become(command.words, library, point + "=" + agent.address().listing());
                }));

  if (agent.has_ended()) {
    return fail(
        ENOTCONN,
        fmt::format("the agent behind {} ended before the command, so files that were open may lack writes; "
                    "the next 'hither run' or 'hither mount' of this volume sends what it had taken",
                    point));
  }
  const MountEntry mount = agent.address().as_mount_at(point);
  HITHER_ASSIGN(const proto::MountReport report, sync_while_reachable(mount));
  const Result<void> left = leave(agent, mount, !report.connected());
  HITHER_TRY(outcome_of_sync(report));
  HITHER_TRY(left);
  if (is_there(point)) {
    return fail(EEXIST, fmt::format("{} has been made on the local disk, by a program that Hither cannot "
                                    "see; what is in it is not in the volume",
                                    point));
  }
  end_like(status);
}

}  // namespace hither::cli
