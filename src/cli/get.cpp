// Each file is written under a temporary name and then renamed, so a name never shows a part of one.
#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <charconv>
#include <csignal>
#include <deque>
#include <filesystem>
#include <future>
#include <ranges>

#include "base/file.h"
#include "cli/commands.h"
#include "cli/json.h"
#include "cli/passphrase_source.h"
#include "cli/process.h"
#include "cli/quantities.h"
#include "cli/target.h"
#include "cli/transfer_meter.h"

namespace hither::cli {
namespace {

constexpr std::size_t kFilesAtOnce = 16;
constexpr int kMostAttempts = 4;

std::atomic<bool> told_to_stop = false;

/// A signal lets the session end, so that its leases keep no writer waiting, and removes the temporary
/// files. With no SA_RESTART, it also interrupts a write to a full pipe.
void stop_on_signals() {
  struct sigaction action{};
  action.sa_handler = [](int) { told_to_stop = true; };

  sigaction(SIGINT, &action, nullptr);
  sigaction(SIGTERM, &action, nullptr);
  if (std::signal(SIGHUP, SIG_IGN) != SIG_IGN) {  // Unless under nohup.
    sigaction(SIGHUP, &action, nullptr);
  }
}

Failure unwritable(const std::string& path) {
  const Error cause{.code = errno};
  return fail(cause.code, fmt::format("cannot write {} ({}); mend that, or choose another place",
                                      printable(path), cause.describe()));
}

/// The descriptor that a name stands for. Opening the name would lose its offset, and a rename its file.
std::optional<int> descriptor_named(std::string_view local) {
  if (local == kStandardStream || local == "/dev/stdout") {
    return STDOUT_FILENO;
  }
  if (local == "/dev/stderr") {
    return STDERR_FILENO;
  }
  const std::string_view digits = local.substr(local.rfind('/') + 1);
  const std::string_view folder = local.substr(0, local.size() - digits.size());
  int number = 0;
  const auto [end, error] = std::from_chars(digits.begin(), digits.end(), number);
  const bool named =
      (folder == "/dev/fd/" || folder == "/proc/self/fd/") && error == std::errc() && end == digits.end();
  return named ? std::optional(number) : std::nullopt;
}

/// Links are followed.
mode_t type_at(const std::string& local) {
  struct stat status{};
  return stat(local.c_str(), &status) == 0 ? status.st_mode & S_IFMT : 0;
}

/// As with cp, a file system that keeps neither is no failure.
void copy_attributes(const sdk::Entry& entry, const std::string& local) {
  const std::array<timespec, 2> times{{{.tv_nsec = UTIME_OMIT}, entry.modified}};
  utimensat(AT_FDCWD, local.c_str(), times.data(), AT_SYMLINK_NOFOLLOW);
  if (entry.kind != sdk::Kind::kLink) {
    chmod(local.c_str(), entry.mode & ACCESSPERMS);
  }
}

class Download {
 public:
  explicit Download(sdk::Volume volume) : volume_(std::move(volume)) {}

  Result<void> copy(const sdk::Path& path, const sdk::Entry& top, const std::string& local) {
    if (top.kind == sdk::Kind::kFolder) {
      return copy_tree(top, local);
    }
    TransferMeter meter(top.size);
    if (const std::optional<int> descriptor = descriptor_named(local)) {
      return stream(top, *descriptor, local == kStandardStream ? "to standard output" : local, meter);
    }
    if (const mode_t type = type_at(local); type != 0 && type != S_IFREG) {
      const Descriptor device(open(local.c_str(), O_WRONLY | O_CLOEXEC));
      return device ? stream(top, device.get(), local, meter) : unwritable(local);
    }
    // A link is written through, as by cp.
    std::error_code absent;
    const std::string resolved = std::filesystem::canonical(local, absent);
    return save_latest({.path = path, .entry = top, .local = absent ? local : resolved}, meter);
  }

  [[nodiscard]] std::uint64_t files() const { return files_; }
  [[nodiscard]] std::uint64_t bytes() const { return bytes_; }

 private:
  struct Folder {
    sdk::Path place;
    std::once_flag prefetched;
  };

  struct Job {
    sdk::Path path;
    sdk::Entry entry;
    std::string local;
    Folder* folder = nullptr;
  };

  Result<void> copy_tree(const sdk::Entry& top, const std::string& local) {
    HITHER_TRY(make_folder(top, local, type_at(local) == S_IFDIR));
    Result<void> copied = fill_tree(top, local);
    // Last, since filling a folder needs it writable and changes its time.
    for (const Job& made : made_folders_ | std::views::reverse) {
      copy_attributes(made.entry, made.local);
    }
    // Once for all the new files. The folder may have become unreadable.
    const Descriptor folder(open(local.c_str(), O_RDONLY | O_CLOEXEC));
    return copied && folder && syncfs(folder.get()) != 0 ? unwritable(local) : std::move(copied);
  }

  Result<void> fill_tree(const sdk::Entry& top, const std::string& local) {
    HITHER_TRY(volume_.walk(top.place,
                            [&](const std::string& below, const sdk::Path& place,
                                std::span<const sdk::Entry> entries) -> sdk::Result<void> {
                              Folder& folder = folders_.emplace_back();
                              folder.place = place;
                              for (const sdk::Entry& entry : entries) {
                                HITHER_TRY(plan({.path = place / entry.name,
                                                 .entry = entry,
                                                 .local = (sdk::Path(local) / below / entry.name).text,
                                                 .folder = &folder}));
                              }
                              return {};
                            }));
    TransferMeter meter(planned_bytes_);
    std::vector<std::future<Result<void>>> workers(std::min(kFilesAtOnce, jobs_.size()));
    for (auto& worker : workers) {
      worker = std::async(std::launch::async, &Download::work, this, std::ref(meter));
    }
    for (auto& worker : workers) {
      HITHER_TRY(worker.get());
    }
    return {};
  }

  Result<void> plan(Job job) {
    if (job.entry.kind == sdk::Kind::kFolder) {
      struct stat status{};
      return make_folder(job.entry, job.local,
                         lstat(job.local.c_str(), &status) == 0 && S_ISDIR(status.st_mode));
    }
    if (job.entry.kind == sdk::Kind::kOther) {
      tell(fmt::format("leaving out {}, which is not a file, a folder or a link", printable(job.local)));
    } else {
      planned_bytes_ += job.entry.kind == sdk::Kind::kFile ? job.entry.size : 0;
      jobs_.push_back(std::move(job));
    }
    return {};
  }

  Result<void> make_folder(const sdk::Entry& entry, const std::string& local, bool exists) {
    if (exists) {
      return {};
    }
    if (mkdir(local.c_str(), S_IRWXU) != 0) {
      return unwritable(local);
    }
    made_folders_.push_back({.entry = entry, .local = local});
    return {};
  }

  Result<void> work(TransferMeter& meter) {
    for (std::size_t index = next_job_++; index < jobs_.size(); index = next_job_++) {
      const Job& job = jobs_[index];
      // Whatever is wrong here, the read reports.
      std::call_once(job.folder->prefetched, [&] { std::ignore = volume_.prefetch(job.folder->place); });
      if (Result<void> saved = save_latest(job, meter); !saved) {
        next_job_ = jobs_.size();
        return saved;
      }
    }
    return {};
  }

  /// Starts again if the file is replaced meanwhile. One that leaves a tree is left out.
  Result<void> save_latest(Job job, TransferMeter& meter) {
    for (int attempt = 1;; ++attempt) {
      if (Result<void> saved = save(job, meter);
          saved || saved.error().code != ESTALE || attempt == kMostAttempts) {
        return saved;
      }
      sdk::Result<sdk::Entry> latest = volume_.stat(job.path, /*follow=*/job.folder == nullptr);
      if (!latest) {
        return latest.error().code == ENOENT && job.folder != nullptr ? Result<void>() : fail(latest.error());
      }
      job.entry = *std::move(latest);
    }
  }

  Result<void> save(const Job& job, TransferMeter& meter) {
    const std::string temporary =
        fmt::format("{}.hither-{}", job.local.substr(0, job.local.rfind('/') + 1), to_hex(random_bytes(8)));
    Result<void> saved = write_new(job, temporary, meter);
    if (saved) {
      copy_attributes(job.entry, temporary);
      saved = std::rename(temporary.c_str(), job.local.c_str()) == 0 ? Result<void>() : unwritable(job.local);
    }
    if (!saved) {
      unlink(temporary.c_str());
    }
    return saved;
  }

  Result<void> write_new(const Job& job, const std::string& temporary, TransferMeter& meter) {
    if (job.entry.kind == sdk::Kind::kLink) {
      return symlink(job.entry.target.c_str(), temporary.c_str()) == 0 ? Result<void>()
                                                                       : unwritable(job.local);
    }
    const Descriptor file(
        open(temporary.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, S_IRUSR | S_IWUSR));
    if (!file) {
      return unwritable(job.local);
    }
    HITHER_TRY(stream(job.entry, file.get(), job.local, meter));
    // A crash must not leave an empty file in place of an old one. Some file systems report only to a close.
    const bool syncs_now = job.folder == nullptr || type_at(job.local) != 0;
    const int failed = syncs_now ? fsync(file.get()) : close(dup(file.get()));
    return failed == 0 ? Result<void>() : unwritable(job.local);
  }

  Result<void> stream(const sdk::Entry& file, int descriptor, const std::string& shown,
                      TransferMeter& meter) {
    std::uint64_t size = 0;
    HITHER_TRY(volume_.read(file, [&](std::string_view bytes) -> sdk::Result<void> {
      size += bytes.size();
      meter.add(bytes.size());
      while (!bytes.empty() && !told_to_stop) {
        const ssize_t written = write(descriptor, bytes.data(), bytes.size());
        if (written < 0 && errno != EINTR) {
          return unwritable(shown);
        }
        bytes.remove_prefix(static_cast<std::size_t>(std::max<ssize_t>(written, 0)));
      }
      return bytes.empty() ? sdk::Result<void>() : fail(EINTR, "interrupted");
    }));
    ++files_;
    bytes_ += size;
    return {};
  }

  const sdk::Volume volume_;

  // Filled before the workers start.
  std::deque<Folder> folders_;
  std::vector<Job> made_folders_;
  std::vector<Job> jobs_;
  std::uint64_t planned_bytes_ = 0;

  std::atomic<std::size_t> next_job_ = 0;
  std::atomic<std::uint64_t> files_ = 0;
  std::atomic<std::uint64_t> bytes_ = 0;
};

Result<std::string> choose_destination(const GetCommand& command, bool of_folder) {
  if (descriptor_named(command.to)) {
    if (of_folder) {
      return fail(EISDIR, fmt::format("{} is a folder; name a local folder to copy it to",
                                      printable(command.from.text())));
    }
    return command.to;
  }
  const bool names_folder = command.to.ends_with('/') || last_name_in(command.to).empty();
  if (!names_folder && (of_folder || type_at(command.to) != S_IFDIR)) {
    return command.to;
  }
  std::error_code reported_later;
  std::filesystem::create_directories(command.to, reported_later);
  const bool only_content = of_folder && command.from.path.ends_with('/');
  return only_content ? command.to : (sdk::Path(command.to) / last_name_in(command.from.path)).text;
}

}  // namespace

Result<void> run(const GetCommand& command) {
  prepare_to_serve();
  stop_on_signals();
  HITHER_ASSIGN(const sdk::Volume volume,
                connect_for_content(command.from.name, command.passphrase_file,
                                    {.interrupted = [] { return told_to_stop.load(); }}));
  HITHER_ASSIGN(const sdk::Entry top, volume.stat(command.from.path, /*follow=*/true));
  HITHER_ASSIGN(const std::string local, choose_destination(command, top.kind == sdk::Kind::kFolder));
  Download download(volume);
  HITHER_TRY(download.copy(command.from.path, top, local));
  if (command.json) {
    return print(fetched_json(local, download.files(), download.bytes()));
  }
  if (top.kind == sdk::Kind::kFolder) {
    return print(fmt::format("copied {} ({}) to {}\n", count_of(download.files(), "file"),
                             format_size(download.bytes()), printable(local)));
  }
  return {};
}

}  // namespace hither::cli
