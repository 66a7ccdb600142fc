#include "bench/workloads.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <spawn.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <random>
#include <thread>

#include "base/file.h"
#include "bench/content.h"

namespace hither::bench {
namespace {

constexpr std::size_t kReadSize = 64 * kKiB;
constexpr std::size_t kWriteSize = kMiB;
constexpr std::size_t kEditSize = kKiB;
constexpr std::size_t kEditStride = 4 * kMiB;
constexpr std::size_t kSmallFileSize = 4 * kKiB;
constexpr std::uint64_t kFilesInFolder = 50;
constexpr int kListings = 5;
constexpr std::chrono::seconds kMountPatience{30};
constexpr std::chrono::milliseconds kMountPoll{20};

// Steps.

Result<void> expect(bool holds, std::string_view path, std::string_view fault) {
  return holds ? Result<void>() : fail(EIO, fmt::format("{} {}", path, fault));
}

Result<void> expect_content(bool holds, std::string_view path) {
  return expect(holds, path, "does not hold what was written to it");
}

Result<void> expect_size(const std::string& path, std::uint64_t size) {
  struct stat status{};
  if (lstat(path.c_str(), &status) != 0) {
    return fail_with_errno("cannot stat " + path);
  }
  return expect(S_ISREG(status.st_mode) && std::cmp_equal(status.st_size, size), path,
                "has the wrong type or size");
}

Result<void> sync_file(const Descriptor& file) {
  return fsync(file.get()) == 0 ? Result<void>() : fail_with_errno("cannot fsync");
}

/// The file system's own caches, if it has any, keep what they hold.
Result<Descriptor> open_without_cached_pages(const std::string& path) {
  HITHER_ASSIGN(Descriptor file, open_file(path, O_RDONLY));
  posix_fadvise(file.get(), 0, 0, POSIX_FADV_DONTNEED);
  return file;
}

/// The same in every run.
std::vector<std::uint64_t> shuffled(std::vector<std::uint64_t> numbers) {
  std::ranges::shuffle(numbers, std::mt19937_64());
  return numbers;
}

std::vector<std::uint64_t> multiples_below(std::uint64_t end, std::uint64_t step = 1) {
  std::vector<std::uint64_t> numbers;
  for (std::uint64_t number = 0; number < end; number += step) {
    numbers.push_back(number);
  }
  return numbers;
}

Result<void> run_command(std::string command) {
  std::string shell = "/bin/sh";
  std::string flag = "-c";
  const std::array<char*, 4> words{shell.data(), flag.data(), command.data(), nullptr};
  posix_spawn_file_actions_t actions{};
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, STDERR_FILENO, STDOUT_FILENO);  // That is for the figures.
  pid_t child = 0;
  const int refusal = posix_spawn(&child, shell.c_str(), &actions, nullptr, words.data(), environ);
  posix_spawn_file_actions_destroy(&actions);
  int status = 0;
  if (refusal != 0 || TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) < 0 || status != 0) {
    return fail(EIO, fmt::format("'{}' failed", printable(command)));
  }
  return {};
}

// A wide directory.

std::string entry_name(std::uint64_t number) { return fmt::format("entry-{:09}", number); }

Result<void> make_entries(const Trial& trial, std::uint64_t count) {
  for (std::uint64_t number = 0; number < count; ++number) {
    HITHER_TRY(trial.go_on());
    HITHER_TRY(open_file(trial.folder() + "/" + entry_name(number), O_WRONLY | O_CREAT | O_EXCL));
  }
  return {};
}

Result<void> stat_storm(Trial& trial) {
  HITHER_TRY(make_entries(trial, trial.options().files));
  const std::vector<std::uint64_t> order = shuffled(multiples_below(trial.options().files));
  HITHER_TRY(trial.start());
  for (const std::uint64_t number : order) {
    const std::string path = trial.folder() + "/" + entry_name(number);
    HITHER_TRY(trial.time([&] { return expect_size(path, 0); }));
  }
  return trial.stop();
}

Result<void> ls_large_dir(Trial& trial) {
  HITHER_TRY(make_entries(trial, trial.options().entries));
  std::vector<std::string> wanted(trial.options().entries);
  std::ranges::transform(multiples_below(wanted.size()), wanted.begin(), entry_name);
  HITHER_TRY(trial.start());
  for (int listing = 0; listing < kListings; ++listing) {
    std::vector<std::string> names;
    HITHER_TRY(trial.time([&]() -> Result<void> {
      HITHER_ASSIGN(names, list_folder(trial.folder()));
      return {};
    }));
    HITHER_TRY(expect(names == wanted, trial.folder(), "does not list the names that were made in it"));
  }
  return trial.stop();
}

// One large file.

class LargeFile {
 public:
  explicit LargeFile(const Trial& trial)
      : trial_(trial), path_(trial.folder() + "/large"), size_(trial.options().file_size) {}

  [[nodiscard]] const std::string& path() const { return path_; }
  [[nodiscard]] std::vector<std::uint64_t> offsets(std::size_t step) const {
    return multiples_below(size_, step);
  }

  Result<void> write() const {
    HITHER_ASSIGN(const Descriptor file, open_file(path_, O_WRONLY | O_CREAT | O_EXCL));
    std::string block(kWriteSize, '\0');
    for (const std::uint64_t offset : offsets(kWriteSize)) {
      HITHER_TRY(trial_.go_on());
      block.resize(cut(offset, kWriteSize));
      content_.fill(offset, block);
      HITHER_TRY(write_at(file, offset, block));
    }
    return sync_file(file);
  }

  /// What to write at an offset, and from now on to expect there. Every stride must get one.
  std::string edit(std::uint64_t offset) {
    edited_ = true;
    return edits_.at(offset, cut(offset, kEditSize));
  }

  Result<void> read(const Descriptor& file, std::uint64_t offset) {
    block_.resize(cut(offset, kReadSize));
    return read_at(file, offset, block_);
  }

  /// Of the last read.
  Result<void> check(std::uint64_t offset) const {
    const std::string_view block = block_;
    const std::size_t edited = edited_ && offset % kEditStride == 0 ? cut(offset, kEditSize) : 0;
    return expect_content(
        edits_.matches(offset, block.substr(0, edited)) &&
            (edited == block.size() || content_.matches(offset + edited, block.substr(edited))),
        path_);
  }

  Result<void> read_and_check_all() {
    HITHER_TRY(expect_size(path_, size_));
    HITHER_ASSIGN(const Descriptor file, open_file(path_, O_RDONLY));
    for (const std::uint64_t offset : offsets(kReadSize)) {
      HITHER_TRY(trial_.go_on());
      HITHER_TRY(read(file, offset));
      HITHER_TRY(check(offset));
    }
    return {};
  }

 private:
  [[nodiscard]] std::size_t cut(std::uint64_t offset, std::size_t length) const {
    return std::min<std::uint64_t>(length, size_ - offset);
  }

  const Trial& trial_;
  std::string path_;
  std::uint64_t size_;
  Content content_;
  Content edits_;
  bool edited_ = false;
  std::string block_;
};

Result<void> read_blocks(Trial& trial, LargeFile& large, const std::vector<std::uint64_t>& offsets) {
  HITHER_TRY(large.write());
  HITHER_ASSIGN(const Descriptor file, open_without_cached_pages(large.path()));
  HITHER_TRY(trial.start());
  for (const std::uint64_t offset : offsets) {
    HITHER_TRY(trial.time([&] { return large.read(file, offset); }));
    HITHER_TRY(large.check(offset));
  }
  return trial.stop();
}

Result<void> sequential_read(Trial& trial) {
  LargeFile large(trial);
  return read_blocks(trial, large, large.offsets(kReadSize));
}

Result<void> random_read(Trial& trial) {
  LargeFile large(trial);
  return read_blocks(trial, large, shuffled(large.offsets(kReadSize)));
}

Result<void> small_edit(Trial& trial) {
  LargeFile large(trial);
  HITHER_TRY(large.write());
  HITHER_ASSIGN(const Descriptor file, open_file(large.path(), O_RDWR));
  HITHER_TRY(trial.start());
  for (const std::uint64_t offset : large.offsets(kEditStride)) {
    const std::string bytes = large.edit(offset);
    HITHER_TRY(trial.time([&]() -> Result<void> {
      HITHER_TRY(write_at(file, offset, bytes));
      return sync_file(file);
    }));
  }
  HITHER_TRY(trial.stop());
  HITHER_TRY(open_without_cached_pages(large.path()));
  return large.read_and_check_all();
}

Result<void> large_edit(Trial& trial) {
  LargeFile large(trial);
  HITHER_TRY(trial.start());
  HITHER_TRY(trial.time([&] { return large.write(); }));
  HITHER_TRY(trial.stop());
  HITHER_TRY(open_without_cached_pages(large.path()));
  return large.read_and_check_all();
}

Result<void> remount(Trial& trial) {
  const auto visible = [&] { return access(trial.folder().c_str(), F_OK) == 0; };
  HITHER_TRY(run_command(trial.options().unmount_command));
  if (visible()) {
    trial.figures().note = "the files stayed in sight after --unmount-cmd, so the first read may not be cold";
  }
  HITHER_TRY(run_command(trial.options().mount_command));
  // Some mount commands return before the mount answers.
  for (const Instant deadline = BootClock::now() + kMountPatience; !visible();) {
    HITHER_TRY(trial.go_on());
    HITHER_TRY(expect(BootClock::now() < deadline, trial.folder(), "did not come back after --mount-cmd"));
    std::this_thread::sleep_for(kMountPoll);
  }
  return {};
}

Result<void> cold_warm_cycle(Trial& trial) {
  if (trial.options().mount_command.empty() || trial.options().unmount_command.empty()) {
    trial.figures() = {.status = Status::kSkipped, .note = "it needs --mount-cmd and --unmount-cmd"};
    return {};
  }
  LargeFile large(trial);
  HITHER_TRY(large.write());
  HITHER_TRY(trial.settle());
  HITHER_TRY(remount(trial));
  HITHER_TRY(trial.start());
  HITHER_TRY(trial.time([&]() -> Result<void> {
    for (std::optional<double>* half : {&trial.figures().cold_ms, &trial.figures().warm_ms}) {
      const Instant began = BootClock::now();
      HITHER_TRY(large.read_and_check_all());
      *half = in_ms(BootClock::now() - began);
    }
    return {};
  }));
  return trial.stop();
}

// A tree of small files.

class SmallFiles {
 public:
  using Step = Result<void> (SmallFiles::*)(std::uint64_t) const;

  explicit SmallFiles(Trial& trial) : trial_(trial), count_(trial.options().files) {}

  /// Untimed.
  Result<void> for_each(Step step) const {
    for (std::uint64_t number = 0; number < count_; ++number) {
      HITHER_TRY(trial_.go_on());
      HITHER_TRY((this->*step)(number));
    }
    return {};
  }

  Result<void> time_each(Step step) const {
    HITHER_TRY(trial_.start());
    for (std::uint64_t number = 0; number < count_; ++number) {
      HITHER_TRY(trial_.time([&] { return (this->*step)(number); }));
    }
    return {};
  }

  // A folder's first file makes or lists it, and its last removes it.

  Result<void> create(std::uint64_t number) const {
    if (number % kFilesInFolder == 0 && mkdir(folder(number).c_str(), 0700) != 0) {
      return fail_with_errno("cannot make " + folder(number));
    }
    HITHER_ASSIGN(const Descriptor file, open_file(path(number), O_WRONLY | O_CREAT | O_EXCL));
    return write_at(file, 0, content(number));
  }

  Result<void> visit(std::uint64_t number) const {
    if (number % kFilesInFolder == 0) {
      HITHER_ASSIGN(const std::vector<std::string> names, list_folder(folder(number)));
      HITHER_TRY(expect(names.size() == std::min(kFilesInFolder, count_ - number), folder(number),
                        "does not list the names that were made in it"));
    }
    HITHER_TRY(expect_size(path(number), kSmallFileSize));
    HITHER_ASSIGN(const std::string bytes, read_file(path(number)));
    return expect_content(bytes == content(number), path(number));
  }

  Result<void> drop_cached_pages(std::uint64_t number) const {
    HITHER_TRY(open_without_cached_pages(path(number)));
    return {};
  }

  Result<void> remove(std::uint64_t number) const {
    const bool last = (number + 1) % kFilesInFolder == 0 || number + 1 == count_;
    if (unlink(path(number).c_str()) != 0 || (last && rmdir(folder(number).c_str()) != 0)) {
      return fail_with_errno("cannot remove from " + folder(number));
    }
    return {};
  }

 private:
  [[nodiscard]] std::string folder(std::uint64_t number) const {
    return fmt::format("{}/{}", trial_.folder(), number / kFilesInFolder);
  }
  [[nodiscard]] std::string path(std::uint64_t number) const {
    return folder(number) + "/" + entry_name(number);
  }
  [[nodiscard]] std::string content(std::uint64_t number) const {
    return content_.at(number * kSmallFileSize, kSmallFileSize);
  }

  Trial& trial_;
  std::uint64_t count_;
  Content content_;
};

Result<void> small_file_create(Trial& trial) {
  const SmallFiles files(trial);
  HITHER_TRY(files.time_each(&SmallFiles::create));
  HITHER_TRY(trial.settle());
  HITHER_TRY(trial.stop());
  return files.for_each(&SmallFiles::visit);
}

Result<void> small_file_walk(Trial& trial) {
  const SmallFiles files(trial);
  HITHER_TRY(files.for_each(&SmallFiles::create));
  HITHER_TRY(trial.settle());
  HITHER_TRY(files.for_each(&SmallFiles::drop_cached_pages));
  HITHER_TRY(files.time_each(&SmallFiles::visit));
  return trial.stop();
}

Result<void> small_file_delete(Trial& trial) {
  const SmallFiles files(trial);
  HITHER_TRY(files.for_each(&SmallFiles::create));
  HITHER_TRY(files.time_each(&SmallFiles::remove));
  HITHER_TRY(trial.settle());
  HITHER_TRY(trial.stop());
  HITHER_ASSIGN(const std::vector<std::string> left, list_folder(trial.folder()));
  return expect(left.empty(), trial.folder(), "still lists what was removed");
}

constexpr std::array<Workload, 10> kWorkloads{{{"stat-storm", stat_storm},
                                               {"ls-large-dir", ls_large_dir},
                                               {"sequential-read", sequential_read},
                                               {"random-read", random_read},
                                               {"small-edit", small_edit},
                                               {"large-edit", large_edit},
                                               {"small-file-create", small_file_create},
                                               {"small-file-walk", small_file_walk},
                                               {"small-file-delete", small_file_delete},
                                               {"cold-warm-cycle", cold_warm_cycle}}};

}  // namespace

std::span<const Workload> workloads() { return kWorkloads; }

}  // namespace hither::bench
