#include "bench/trial.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <sstream>

#include "base/file.h"

namespace hither::bench {
namespace {

/// SplitMix64.
std::uint64_t random_word(std::uint64_t seed, std::uint64_t index) {
  std::uint64_t word = seed + index * 0x9e3779b97f4a7c15;
  word = (word ^ (word >> 30U)) * 0xbf58476d1ce4e5b9;
  word = (word ^ (word >> 27U)) * 0x94d049bb133111eb;
  return word ^ (word >> 31U);
}

}  // namespace

Result<Traffic> parse_traffic(std::string_view table, const std::string& interface) {
  Traffic traffic;
  bool found = interface.empty();
  std::istringstream lines{std::string(table)};
  for (std::string line; std::getline(lines, line);) {
    std::ranges::replace(line, ':', ' ');
    std::istringstream fields(line);
    std::string name;
    std::array<std::uint64_t, 9> counters{};  // Eight for receiving, then bytes sent.
    fields >> name;
    for (std::uint64_t& counter : counters) {
      fields >> counter;
    }
    if (fields && (interface.empty() || name == interface)) {
      found = true;
      traffic.in += counters.front();
      traffic.out += counters.back();
    }
  }
  if (!found) {
    return fail(ENODEV, fmt::format("there is no network interface '{}'; 'ip link' lists them",
                                    printable(interface)));
  }
  return traffic;
}

Result<Traffic> read_traffic(const std::string& interface) {
  HITHER_ASSIGN(const std::string table, read_file("/proc/net/dev"));
  return parse_traffic(table, interface);
}

Content::Content() : seed_(read_big_endian<std::uint64_t>(random_bytes(sizeof seed_))) {}

void Content::fill(std::uint64_t offset, std::span<char> into) const {
  constexpr std::size_t kWord = sizeof(std::uint64_t);
  HITHER_CHECK(offset % kWord == 0);
  std::uint64_t index = offset / kWord;
  for (; into.size() >= kWord; into = into.subspan(kWord)) {
    const std::uint64_t word = random_word(seed_, index++);
    std::memcpy(into.data(), &word, kWord);
  }
  const std::uint64_t last = random_word(seed_, index);
  std::copy_n(reinterpret_cast<const char*>(&last), into.size(), into.begin());
}

std::string Content::at(std::uint64_t offset, std::size_t size) const {
  std::string bytes(size, '\0');
  fill(offset, bytes);
  return bytes;
}

bool Content::matches(std::uint64_t offset, std::string_view bytes) const {
  return bytes == at(offset, bytes.size());
}

Result<void> Trial::settle() const {
  HITHER_ASSIGN(const Descriptor folder, open_file(folder_, O_RDONLY | O_DIRECTORY));
  // Some file systems cannot sync a directory, and say EINVAL.
  if (syncfs(folder.get()) != 0 || (fsync(folder.get()) != 0 && errno != EINVAL)) {
    return fail_with_errno("cannot sync " + folder_);
  }
  return options_.settle();
}

Result<void> Trial::go_on() const { return options_.told_to_stop() ? fail(EINTR) : Result<void>(); }

Result<void> Trial::start() {
  HITHER_TRY(settle());
  HITHER_ASSIGN(traffic_before_, read_traffic(options_.interface));
  started_ = BootClock::now();
  return {};
}

Result<void> Trial::time(const std::function<Result<void>()>& operation) {
  HITHER_TRY(go_on());
  const Instant began = BootClock::now();
  HITHER_TRY(operation());
  times_ms_.push_back(in_ms(BootClock::now() - began));
  return {};
}

Result<void> Trial::stop() {
  figures_.duration_s = std::chrono::duration<double>(BootClock::now() - started_).count();
  HITHER_ASSIGN(const Traffic traffic, read_traffic(options_.interface));
  // The sum falls when an interface goes away.
  figures_.bytes_in = traffic.in - std::min(traffic.in, traffic_before_.in);
  figures_.bytes_out = traffic.out - std::min(traffic.out, traffic_before_.out);
  std::ranges::sort(times_ms_);
  figures_.ops = times_ms_.size();
  figures_.p50_ms = percentile(times_ms_, 50);
  figures_.p99_ms = percentile(times_ms_, 99);
  return {};
}

}  // namespace hither::bench
