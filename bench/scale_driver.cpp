// One client without FUSE, for bench/scale. It connects to a volume that has been joined, does one step,
// waits until the server holds the result, and prints {"operations", "seconds", "peak_mib"}.
//
//   scale-driver NAME PER_FOLDER grow FIRST END    makes the empty files numbered FIRST to END - 1
//   scale-driver NAME PER_FOLDER STEP FILES COUNT  COUNT operations among the FILES files that are there
//
// File N is /dM/fN, with M = N / PER_FOLDER. STEP is stat, list, create, rename or remove. The last three
// follow one another with the same numbers, and leave the volume as it was.
#include <sys/stat.h>

#include <charconv>
#include <map>
#include <random>

#include "base/file.h"
#include "base/log.h"
#include "client/calls.h"
#include "client/client.h"
#include "client/profile.h"

namespace hither {
namespace {

/// The same in a small volume and a large one, so that the steps of both miss the client's cache as often.
constexpr std::uint64_t kSampledFolders = 50;

constexpr client::NewInode kFile{.mode = S_IFREG | 0644};
constexpr client::NewInode kFolder{.mode = S_IFDIR | 0755};

class Driver {
 public:
  Driver(client::Core& core, std::uint64_t per_folder) : core_(core), per_folder_(per_folder) {}

  /// Returns how many operations it did.
  Result<std::uint64_t> run(std::string_view step, std::uint64_t first, std::uint64_t second) {
    if (step == "grow") {
      return grow(first, second);
    }
    if (first == 0) {
      return fail(EINVAL, "there must be files to work among");
    }
    return step == "list" ? list(first) : sample(step, first, second);
  }

 private:
  Result<InodeId> folder(std::uint64_t number) {
    InodeId& inode = folders_[number];
    if (inode == kNoInode) {
      const std::string name = fmt::format("d{}", number);
      HITHER_ASSIGN(client::Attributes found, client::look_up(core_, call_, kRootInode, name));
      if (found.inode == kNoInode) {
        HITHER_ASSIGN(found, client::create(core_, call_, kRootInode, name, kFolder));
      }
      inode = found.inode;
    }
    return inode;
  }

  [[nodiscard]] std::vector<std::uint64_t> sampled_folders(std::uint64_t files) const {
    const std::uint64_t folders = (files + per_folder_ - 1) / per_folder_;
    std::vector<std::uint64_t> numbers(std::min(folders, kSampledFolders));
    for (std::uint64_t index = 0; index < numbers.size(); ++index) {
      numbers[index] = index * folders / numbers.size();
    }
    return numbers;
  }

  [[nodiscard]] std::uint64_t files_in(std::uint64_t folder, std::uint64_t files) const {
    return std::min(per_folder_, files - folder * per_folder_);
  }

  Result<std::uint64_t> grow(std::uint64_t first, std::uint64_t end) {
    for (std::uint64_t number = first; number < end; ++number) {
      HITHER_ASSIGN(const InodeId parent, folder(number / per_folder_));
      HITHER_TRY(client::create(core_, call_, parent, fmt::format("f{}", number), kFile));
    }
    return end - std::min(first, end);
  }

  /// An entry counts as an operation.
  Result<std::uint64_t> list(std::uint64_t files) {
    std::uint64_t total = 0;
    for (const std::uint64_t number : sampled_folders(files)) {
      HITHER_ASSIGN(const InodeId parent, folder(number));
      std::uint64_t listed = 0;
      for (std::uint64_t offset = 0, before = 1; std::exchange(before, offset) != offset;) {
        HITHER_TRY(client::list(core_, call_, parent, offset, [&](const client::ListedEntry& entry) {
          listed += S_ISREG(entry.type) ? 1 : 0;
          offset = entry.next;
          return true;
        }));
      }
      if (listed != files_in(number, files)) {
        return fail(EIO, fmt::format("d{} lists {} files, not {}", number, listed, files_in(number, files)));
      }
      total += listed;
    }
    return total;
  }

  Result<std::uint64_t> sample(std::string_view step, std::uint64_t files, std::uint64_t count) {
    const std::vector<std::uint64_t> numbers = sampled_folders(files);
    std::mt19937_64 random(files);
    for (std::uint64_t index = 0; index < count; ++index) {
      const std::uint64_t number = numbers[index % numbers.size()];
      HITHER_ASSIGN(const InodeId parent, folder(number));
      const std::uint64_t file = number * per_folder_ + random() % files_in(number, files);
      HITHER_TRY(operate(step, parent, fmt::format("f{}", file), index));
    }
    return count;
  }

  /// New names sort beside an old one, so that they are scattered over the directory too.
  Result<void> operate(std::string_view step, InodeId parent, const std::string& name, std::uint64_t index) {
    const auto beside = [&](std::string_view kind) { return fmt::format("{}.{}{}", name, kind, index); };
    if (step == "stat") {
      HITHER_ASSIGN(const client::Attributes found, client::look_up(core_, call_, parent, name));
      return S_ISREG(found.mode) ? Result<void>() : fail(ENOENT, name + " is missing");
    }
    if (step == "create") {
      HITHER_TRY(client::create(core_, call_, parent, beside("new"), kFile));
      return {};
    }
    if (step == "rename") {
      return client::rename(core_, call_, parent, beside("new"), parent, beside("moved"), 0);
    }
    if (step == "remove") {
      return client::remove(core_, call_, parent, beside("moved"), false);
    }
    return fail(EINVAL, fmt::format("'{}' is not a step", step));
  }

  client::Core& core_;
  client::Call call_;
  std::uint64_t per_folder_;
  std::map<std::uint64_t, InodeId> folders_;
};

/// The first number in the text.
Result<std::uint64_t> parse_count(std::string_view text) {
  text.remove_prefix(std::min(text.find_first_not_of(" \t"), text.size()));
  std::uint64_t count = 0;
  if (std::from_chars(text.begin(), text.end(), count).ec != std::errc()) {
    return fail(EINVAL, fmt::format("'{}' is not a count", text));
  }
  return count;
}

/// Not by getrusage, whose figure starts from that of the process that ran this one.
Result<std::uint64_t> peak_memory_kib() {
  constexpr std::string_view kLabel = "VmHWM:";
  HITHER_ASSIGN(const std::string status, read_file("/proc/self/status"));
  return parse_count(status.substr(status.find(kLabel) + kLabel.size()));
}

Result<std::unique_ptr<client::Client>> connect(const std::string& name) {
  HITHER_ASSIGN(const client::Folders folders, client::Folders::from_environment());
  HITHER_ASSIGN(const net::Dial dial, client::make_dial(folders, name));
  return client::Client::connect(dial, {.state_folder = folders.state, .cache_folder = folders.cache});
}

Result<void> drive(const std::vector<std::string>& words) {
  if (words.size() != 6) {
    return fail(EINVAL, "usage: scale-driver NAME PER_FOLDER STEP NUMBER NUMBER");
  }
  HITHER_ASSIGN(const std::uint64_t per_folder, parse_count(words[2]));
  HITHER_ASSIGN(const std::uint64_t first, parse_count(words[4]));
  HITHER_ASSIGN(const std::uint64_t second, parse_count(words[5]));
  HITHER_ASSIGN(const auto client, connect(words[1]));
  Driver driver(client->core(), std::max<std::uint64_t>(per_folder, 1));
  client::Call call;

  const Instant began = BootClock::now();
  HITHER_ASSIGN(const std::uint64_t operations, driver.run(words[3], first, second));
  HITHER_TRY(client->sync(call));
  const std::chrono::duration<double> taken = BootClock::now() - began;

  HITHER_TRY(client->close(call));
  HITHER_ASSIGN(const std::uint64_t peak_kib, peak_memory_kib());
  fmt::print("{{\"operations\": {}, \"seconds\": {}, \"peak_mib\": {}}}\n", operations, taken.count(),
             static_cast<double>(peak_kib) / kKiB);
  return {};
}

}  // namespace
}  // namespace hither

int main(int count, char** words) {
  const hither::Result<void> driven = hither::drive({words, words + count});
  if (!driven) {
    hither::log::error("{}", driven.error().describe());
  }
  return driven ? 0 : 1;
}
