#pragma once

#include <atomic>
#include <ctime>
#include <mutex>
#include <string>

#include "audit/recorder.h"

namespace hither::audit {

/// The lines that wait for the disk, in the order of their times. Thread-safe.
class Backlog {
 public:
  /// Once `capacity` bytes wait, it only counts events.
  explicit Backlog(std::size_t capacity) : capacity_(capacity) {}

  void add(Event event, std::string_view encoded_fields, std::span<const Field> fields);

  /// Exchanges the lines for `empty`, whose memory it then uses. If events were dropped, the last line says
  /// so.
  void take(std::string& empty);

  [[nodiscard]] std::uint64_t dropped() const { return dropped_in_all_; }

 private:
  void append(Event event, std::string_view encoded_fields, std::span<const Field> fields);
  void append_time(std::string& text);

  const std::size_t capacity_;
  std::atomic<std::uint64_t> dropped_in_all_ = 0;

  std::mutex mutex_;
  std::string lines_;
  std::uint64_t dropped_ = 0;
  std::string dropping_since_;
  std::time_t second_ = -1;
  std::string second_text_;
};

}  // namespace hither::audit
