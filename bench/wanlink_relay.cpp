// Carries IP packets between two network namespaces with a delay, a rate and a loss. It works on packets, so
// TCP's slow start behaves as on a real path. SIGUSR1 cuts the link, and SIGUSR2 heals it.
#include <fcntl.h>
#include <linux/if.h>
#include <linux/if_tun.h>
#include <poll.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <charconv>
#include <chrono>
#include <csignal>
#include <deque>
#include <memory>
#include <random>
#include <thread>
#include <vector>

#include "base/bytes.h"
#include "base/file.h"
#include "base/log.h"

namespace hither {
namespace {

using Clock = std::chrono::steady_clock;
using std::chrono::nanoseconds;

constexpr std::size_t kLargestPacket = 128 * kKiB;
constexpr int kPacketsInBurst = 64;
constexpr nanoseconds kLongestWait = std::chrono::milliseconds(500);
constexpr nanoseconds kSmallestBuffer = std::chrono::milliseconds(20);
constexpr int kTimerSlackNs = 1000;

std::atomic<bool> link_cut = false;

struct Shape {
  nanoseconds one_way;
  double nanoseconds_per_byte;
  double loss;
};

using Buffer = std::array<char, kLargestPacket>;

struct Packet {
  Clock::time_point due;
  std::unique_ptr<Buffer> bytes;
  std::size_t size;
};

/// Leaves the process in that namespace.
Result<Descriptor> open_device(const std::string& name_space, bool offload) {
  HITHER_ASSIGN(const Descriptor space, open_file("/run/netns/" + name_space, O_RDONLY));
  if (setns(space.get(), CLONE_NEWNET) != 0) {
    return fail_with_errno("cannot enter " + name_space);
  }
  HITHER_ASSIGN(Descriptor device, open_file("/dev/net/tun", O_RDWR | O_NONBLOCK));
  ifreq request{};
  std::string_view("wan0").copy(request.ifr_name, IFNAMSIZ - 1);
  request.ifr_flags = IFF_TUN | IFF_NO_PI | IFF_VNET_HDR;
  // Whole bursts as one packet keep the relay's own CPU use small. For UDP that needs Linux 6.2.
  constexpr unsigned kUdpBursts = 0x20U | 0x40U;  // TUN_F_USO4 and TUN_F_USO6.
  const unsigned tcp_bursts = offload ? TUN_F_CSUM | TUN_F_TSO4 : 0;
  if (ioctl(device.get(), TUNSETIFF, &request) != 0 ||
      ((!offload || ioctl(device.get(), TUNSETOFFLOAD, tcp_bursts | kUdpBursts) != 0) &&
       ioctl(device.get(), TUNSETOFFLOAD, tcp_bursts) != 0)) {
    return fail_with_errno("cannot make a device in " + name_space);
  }
  return device;
}

void await_packet(int device, const std::deque<Packet>& in_flight) {
  const nanoseconds wait = in_flight.empty() ? kLongestWait : in_flight.front().due - Clock::now();
  const timespec timeout{.tv_nsec = std::clamp(wait, nanoseconds(0), kLongestWait).count()};
  pollfd readable{.fd = device, .events = POLLIN};
  ppoll(&readable, 1, &timeout, nullptr);
}

/// Like a router, it drops what would wait in its buffer for longer than a round trip.
[[noreturn]] void carry(int from, int to, Shape shape) {
  prctl(PR_SET_TIMERSLACK, kTimerSlackNs);
  const nanoseconds buffer = std::max(2 * shape.one_way, kSmallestBuffer);
  std::mt19937 random(static_cast<unsigned>(from));
  std::bernoulli_distribution lost(shape.loss);
  std::deque<Packet> in_flight;
  std::vector<std::unique_ptr<Buffer>> spare;  // Fresh memory would cost more than the copies do.
  Clock::time_point line_free = Clock::now();
  while (true) {
    await_packet(from, in_flight);
    for (int burst = 0; burst < kPacketsInBurst; ++burst) {
      if (spare.empty()) {
        spare.push_back(std::make_unique_for_overwrite<Buffer>());
      }
      const ssize_t size = read(from, spare.back()->data(), kLargestPacket);
      if (size <= 0) {
        break;
      }
      const Clock::time_point now = Clock::now();
      if (link_cut || lost(random) || line_free - now > buffer) {
        continue;
      }
      line_free = std::max(line_free, now) +
                  nanoseconds(std::llround(static_cast<double>(size) * shape.nanoseconds_per_byte));
      in_flight.push_back(
          {line_free + shape.one_way, std::move(spare.back()), static_cast<std::size_t>(size)});
      spare.pop_back();
    }
    for (; !in_flight.empty() && in_flight.front().due <= Clock::now(); in_flight.pop_front()) {
      Packet& packet = in_flight.front();
      std::ignore = write(to, packet.bytes->data(), packet.size);  // A refused packet is a lost one.
      spare.push_back(std::move(packet.bytes));
    }
  }
}

Result<double> parse_number(std::string_view text, double least, double most) {
  double number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error == std::errc() && end == text.end() && number >= least && number <= most) {
    return number;
  }
  return fail(EINVAL, fmt::format("'{}' is not a number from {} to {}", text, least, most));
}

Result<void> relay(const std::vector<std::string>& words) {
  if (words.size() != 6) {
    return fail(EINVAL, "usage: wanlink-relay NAMESPACE NAMESPACE RTT_MS MBIT LOSS_PERCENT");
  }
  HITHER_ASSIGN(const double rtt_ms, parse_number(words[3], 0, 60'000));
  HITHER_ASSIGN(const double mbit, parse_number(words[4], 0.001, 1e6));
  HITHER_ASSIGN(const double loss_percent, parse_number(words[5], 0, 100));
  const Shape shape{.one_way = nanoseconds(std::llround(rtt_ms * 1e6 / 2)),
                    .nanoseconds_per_byte = 8000 / mbit,
                    .loss = loss_percent / 100};
  std::signal(SIGUSR1, [](int) { link_cut = true; });
  std::signal(SIGUSR2, [](int) { link_cut = false; });
  HITHER_ASSIGN(const Descriptor first, open_device(words[1], shape.loss == 0));
  HITHER_ASSIGN(const Descriptor second, open_device(words[2], shape.loss == 0));
  const std::jthread backward(carry, second.get(), first.get(), shape);
  carry(first.get(), second.get(), shape);
}

}  // namespace
}  // namespace hither

int main(int count, char** words) {
  hither::log::error("{}", hither::relay({words, words + count}).error().describe());
  return 1;
}
