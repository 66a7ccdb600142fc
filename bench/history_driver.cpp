// A program on the SDK, for bench/history. It does one step on a volume that has been joined, checks the
// result, and prints a JSON object with a list of seconds for each thing that it timed.
//
//   history-driver NAME fill FOLDER FILES PER_FOLDER   publishes FOLDER/dM/fN, of 1 KiB and all different
//   history-driver NAME snapshot OTHER_NAME ROUNDS     snapshots of the two volumes' roots, in turn
//   history-driver NAME clone FOLDER FILES ROUNDS      of a folder that has been filled
//   history-driver NAME watch FOLDER WRITES            appends and syncs, while another connection watches
//   history-driver NAME list FOLDER FILES ROUNDS       listings, and then one lookup for each entry
#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <charconv>
#include <future>
#include <map>
#include <random>

#include "hither/volume.h"
#include "sdk/failure.h"

namespace hither {
namespace {

using Seconds = std::chrono::duration<double>;
using Timings = std::map<std::string, std::vector<double>>;
using Calendar = std::chrono::system_clock;

constexpr std::size_t kFileSize = 1024;
constexpr std::uint64_t kFilesInRequest = 2000;
constexpr std::uint64_t kOneFileReadIn = 997;

/// Adds the time for which it lives to a list.
class Stopwatch {
 public:
  explicit Stopwatch(std::vector<double>& seconds) : seconds_(seconds) {}
  Stopwatch(const Stopwatch&) = delete;
  Stopwatch& operator=(const Stopwatch&) = delete;
  ~Stopwatch() { seconds_.push_back(Seconds(std::chrono::steady_clock::now() - began_).count()); }

 private:
  std::vector<double>& seconds_;
  std::chrono::steady_clock::time_point began_ = std::chrono::steady_clock::now();
};

template <typename Call>
auto timed(std::vector<double>& seconds, const Call& call) {
  const Stopwatch stopwatch(seconds);
  return call();
}

sdk::Result<void> expect(bool holds, const std::string& complaint) {
  return holds ? sdk::Result<void>() : fail(EIO, complaint);
}

std::string content_of(const std::string& name) {
  std::mt19937_64 random(std::hash<std::string>()(name));
  std::string bytes(kFileSize, '\0');
  std::ranges::generate(bytes, [&] { return static_cast<char>(random()); });
  return bytes;
}

sdk::Result<Timings> fill(const sdk::Volume& volume, const std::string& folder, std::uint64_t files,
                          std::uint64_t per_folder) {
  std::vector<sdk::Item> items;
  for (std::uint64_t number = 0; number < files; ++number) {
    const std::string name = fmt::format("f{}", number);
    items.push_back({.path = fmt::format("d{}/{}", number / per_folder, name),
                     .source = sdk::from_bytes(content_of(name))});
    if (items.size() == kFilesInRequest || number + 1 == files) {
      HITHER_TRY(volume.publish(folder, std::exchange(items, {})));
    }
  }
  return Timings();
}

sdk::Result<Timings> snapshot(const sdk::Volume& volume, const std::string& other_name,
                              std::uint64_t rounds) {
  HITHER_ASSIGN(const sdk::Volume other, sdk::Volume::connect(other_name));
  Timings timings;
  std::array turns{std::pair("first", &volume), std::pair("other", &other)};
  for (std::uint64_t round = 0; round < rounds; ++round) {
    const std::string name = fmt::format("s{}", round);
    for (const auto& turn : turns) {
      HITHER_TRY(timed(timings[turn.first], [&] { return turn.second->create_snapshot("/", name); }));
      HITHER_TRY(turn.second->stat("/.snapshots/" + name + "/d0/f0"));
      HITHER_TRY(turn.second->delete_snapshot("/", name));
    }
    std::swap(turns[0], turns[1]);
  }
  return timings;
}

sdk::Result<void> check_content(const sdk::Volume& volume, const sdk::Entry& file) {
  std::string bytes;
  HITHER_TRY(volume.read(file, [&](std::string_view piece) {
    bytes += piece;
    return sdk::Result<void>();
  }));
  return expect(bytes == content_of(file.name), file.name + " has the wrong content");
}

/// Counts the files, and reads some.
sdk::Result<void> check_filled(const sdk::Volume& volume, const std::string& folder, std::uint64_t files) {
  std::uint64_t found = 0;
  HITHER_TRY(volume.walk(
      folder,
      [&](const std::string&, const sdk::Path&, std::span<const sdk::Entry> entries) -> sdk::Result<void> {
        for (const sdk::Entry& entry : entries) {
          if (entry.kind == sdk::Kind::kFile && entry.size == kFileSize && found++ % kOneFileReadIn == 0) {
            HITHER_TRY(check_content(volume, entry));
          }
        }
        return {};
      }));
  return expect(found == files, fmt::format("{} has {} whole files, not {}", folder, found, files));
}

sdk::Result<Timings> clone(const sdk::Volume& volume, const std::string& folder, std::uint64_t files,
                           std::uint64_t rounds) {
  Timings timings;
  for (std::uint64_t round = 0; round < rounds; ++round) {
    const std::string copy = fmt::format("{}-{}", folder, round);
    HITHER_TRY(timed(timings["clone"], [&] { return volume.clone(folder, copy); }));
    HITHER_TRY(check_filled(volume, copy, files));
  }
  return timings;
}

struct Arrival {
  Calendar::time_point stamped;  ///< By the server, before it began to commit.
  Calendar::time_point heard;
};

sdk::Result<Arrival> await_size(sdk::Watch& watch, std::uint64_t size) {
  while (true) {
    HITHER_ASSIGN(const auto events, watch.next());
    const Calendar::time_point heard = Calendar::now();
    if (const auto event = std::ranges::find(events, size, &sdk::Event::size); event != events.end()) {
      const auto stamp =
          std::chrono::seconds(event->time.tv_sec) + std::chrono::nanoseconds(event->time.tv_nsec);
      return Arrival{.stamped = Calendar::time_point(stamp), .heard = heard};
    }
  }
}

/// The server must be on this machine, for the calendars to agree.
sdk::Result<Timings> watch(const sdk::Volume& volume, const std::string& name, const std::string& folder,
                           std::uint64_t writes) {
  HITHER_ASSIGN(const sdk::File file, volume.open(folder + "/log", sdk::Access::kCreate));
  std::atomic<bool> has_failed = false;
  HITHER_ASSIGN(const sdk::Volume watcher,
                sdk::Volume::connect(name, {.interrupted = [&] { return has_failed.load(); }}));
  HITHER_ASSIGN(sdk::Watch feed, watcher.watch(folder));
  Timings timings;
  for (std::uint64_t index = 0; index < writes; ++index) {
    const std::string bytes = content_of(std::to_string(index));
    auto awaited = std::async(std::launch::async, await_size, std::ref(feed), (index + 1) * kFileSize);
    const Calendar::time_point began = Calendar::now();
    sdk::Result<void> written = file.write(index * kFileSize, bytes);
    written = written ? file.sync() : written;
    has_failed = !written;
    HITHER_TRY(written);
    HITHER_ASSIGN(const Arrival arrival, awaited.get());
    HITHER_TRY(expect(began <= arrival.stamped && arrival.stamped <= arrival.heard,
                      "an event's time is not between its write and its arrival"));
    timings["from_commit"].push_back(Seconds(arrival.heard - arrival.stamped).count());
    timings["from_write"].push_back(Seconds(arrival.heard - began).count());
  }
  return timings;
}

sdk::Result<Timings> list(const sdk::Volume& volume, const std::string& folder, std::uint64_t files,
                          std::uint64_t rounds) {
  Timings timings;
  std::vector<sdk::Entry> entries;
  for (std::uint64_t round = 0; round < rounds; ++round) {
    HITHER_ASSIGN(entries, timed(timings["listing"], [&] { return volume.list(folder); }));
    HITHER_TRY(expect(entries.size() == files,
                      fmt::format("{} lists {} files, not {}", folder, entries.size(), files)));
  }
  for (const sdk::Entry& entry : entries) {
    HITHER_ASSIGN(const sdk::Entry found,
                  timed(timings["lookup"], [&] { return volume.stat(sdk::Path(folder) / entry.name); }));
    HITHER_TRY(expect(
        found.size == entry.size && found.generation == entry.generation && found.digest == entry.digest,
        entry.name + " is not as it was listed"));
  }
  return timings;
}

sdk::Result<Timings> drive(const std::vector<std::string>& words) {
  constexpr std::size_t kFirstCount = 4;
  std::vector<std::uint64_t> counts;
  for (std::size_t index = kFirstCount; index < words.size(); ++index) {
    const std::string_view word = words[index];
    std::from_chars(word.begin(), word.end(), counts.emplace_back());
    HITHER_TRY(expect(counts.back() != 0, fmt::format("'{}' is not a count", word)));
  }
  const std::string usage = "usage: history-driver NAME STEP FOLDER COUNT [COUNT]";
  HITHER_TRY(expect(!counts.empty(), usage));
  HITHER_ASSIGN(const sdk::Volume volume, sdk::Volume::connect(words[1]));
  const std::string& step = words[2];
  if (counts.size() == 1 && step == "snapshot") {
    return snapshot(volume, words[3], counts[0]);
  }
  if (counts.size() == 1 && step == "watch") {
    return watch(volume, words[1], words[3], counts[0]);
  }
  const std::map<std::string, decltype(&fill)> steps{{"fill", fill}, {"clone", clone}, {"list", list}};
  HITHER_TRY(expect(counts.size() == 2 && steps.contains(step), usage));
  return steps.at(step)(volume, words[3], counts[0], counts[1]);
}

}  // namespace
}  // namespace hither

int main(int count, char** words) {
  const auto timings = hither::drive({words, words + count});
  if (!timings) {
    fmt::print(stderr, "{}\n", timings.error().message);
    return 1;
  }
  std::vector<std::string> members;
  for (const auto& [name, seconds] : *timings) {
    members.push_back(fmt::format("\"{}\": [{}]", name, fmt::join(seconds, ", ")));
  }
  fmt::print("{{{}}}\n", fmt::join(members, ", "));
  return 0;
}
