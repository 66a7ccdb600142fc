#pragma once

#include <array>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <mutex>
#include <span>
#include <string>
#include <string_view>

/// Figures for hot paths. A change is one or two atomic additions, and takes no lock. They have no names
/// until they are put on a metrics::Page. All are thread-safe.
namespace hither::metrics {

class Counter {
 public:
  void add(std::uint64_t amount = 1) { value_.fetch_add(amount, std::memory_order_relaxed); }
  [[nodiscard]] std::uint64_t value() const { return value_.load(std::memory_order_relaxed); }

 private:
  std::atomic<std::uint64_t> value_ = 0;
};

/// The sum of its shares.
class Gauge {
 public:
  /// What one owner, such as a volume, adds to a gauge for as long as it lives.
  class Share {
   public:
    explicit Share(Gauge& gauge, std::uint64_t amount = 0) : gauge_(gauge) { set(amount); }
    Share(const Share&) = delete;
    Share& operator=(const Share&) = delete;
    ~Share() { set(0); }

    void set(std::uint64_t amount) {
      gauge_.value_.fetch_add(amount - amount_.exchange(amount, std::memory_order_relaxed),
                              std::memory_order_relaxed);
    }

   private:
    Gauge& gauge_;
    std::atomic<std::uint64_t> amount_ = 0;
  };

  [[nodiscard]] std::uint64_t value() const { return value_.load(std::memory_order_relaxed); }

 private:
  std::atomic<std::uint64_t> value_ = 0;
};

/// How long something takes.
class Histogram {
 public:
  /// The upper bounds of the buckets, but for the last, which has none.
  static constexpr std::array<std::int64_t, 19> kBoundsUs{
      10,     25,     50,      100,     250,     500,       1'000,     2'500,      5'000,     10'000,
      25'000, 50'000, 100'000, 250'000, 500'000, 1'000'000, 2'500'000, 10'000'000, 60'000'000};

  void observe(std::chrono::nanoseconds time);

  [[nodiscard]] std::uint64_t count_in(std::size_t bucket) const { return buckets_.at(bucket).value(); }
  [[nodiscard]] std::uint64_t count() const;
  [[nodiscard]] std::uint64_t sum_ns() const { return sum_ns_.value(); }

 private:
  std::array<Counter, kBoundsUs.size() + 1> buckets_;
  Counter sum_ns_;
};

/// Observes its own life.
class Timer {
 public:
  explicit Timer(Histogram& histogram) : histogram_(histogram) {}
  Timer(const Timer&) = delete;
  Timer& operator=(const Timer&) = delete;
  ~Timer() { histogram_.observe(std::chrono::steady_clock::now() - start_); }

 private:
  Histogram& histogram_;
  std::chrono::steady_clock::time_point start_ = std::chrono::steady_clock::now();
};

/// An instrument for each value of a label. Only the first use of a value takes a lock. Too many values share
/// the one called "other".
template <typename Instrument>
class Labelled {
 public:
  struct Member {
    std::string label;
    Instrument instrument;
  };

  Instrument& operator[](std::string_view label) {
    if (Instrument* found = find(label)) {
      return *found;
    }
    const std::scoped_lock lock(mutex_);
    Instrument* found = find(label);
    if (found == nullptr) {
      Member& added = members_.at(size_);
      added.label = size_ + 1 == members_.size() ? "other" : label;
      found = &added.instrument;
      ++size_;
    }
    return *found;
  }

  [[nodiscard]] std::span<const Member> members() const { return {members_.data(), size_.load()}; }

 private:
  Instrument* find(std::string_view label) {
    const std::size_t size = size_;
    for (Member& member : std::span(members_.data(), size)) {
      if (member.label == label) {
        return &member.instrument;
      }
    }
    return size == members_.size() ? &members_.back().instrument : nullptr;
  }

  std::mutex mutex_;
  std::array<Member, 64> members_;
  std::atomic<std::size_t> size_ = 0;
};

}  // namespace hither::metrics
