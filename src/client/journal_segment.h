#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <string_view>

#include "base/file.h"
#include "base/result.h"
#include "client/journal.h"

namespace hither::client {

/// One file of a Journal: a header, then checksummed records. Its byte at offset `n` has the position
/// `start() + n`. Not thread-safe, except where said.
class JournalSegment {
 public:
  /// An empty file. The header goes out with the first record.
  static Result<std::shared_ptr<JournalSegment>> create(const std::string& path, std::uint64_t start);

  /// For reading only, and empty until replay(). ENOTSUP if a newer release wrote it.
  static Result<std::shared_ptr<JournalSegment>> open(const std::string& path, std::uint64_t start);

  /// For create() and open().
  JournalSegment(std::string path, Descriptor file, std::uint64_t start);

  /// Visits the records up to the first that is torn, and moves end() past them.
  Result<void> replay(const Journal::Visitor& visit);

  /// Returns the position of `data`. A failure leaves the records as they were, and seals the segment.
  Result<std::uint64_t> append(std::string_view record, std::string_view data);

  /// Makes the records before the position `end` durable. Once it has failed it always does, because the
  /// kernel reports a lost write only once. Thread-safe.
  Result<void> sync(std::uint64_t end);

  /// Whether it takes no more records.
  [[nodiscard]] bool sealed() const { return sealed_; }
  [[nodiscard]] bool synced() const { return durable_end_ >= end_; }
  [[nodiscard]] std::uint64_t start() const { return start_; }
  [[nodiscard]] std::uint64_t end() const { return end_; }
  [[nodiscard]] std::uint64_t last_data_position() const { return last_data_position_; }
  [[nodiscard]] const std::shared_ptr<const Descriptor>& file() const { return file_; }

  /// The bytes that open() found after end().
  [[nodiscard]] std::uint64_t torn_bytes() const { return found_size_ - (end_ - start_); }

 private:
  const std::string path_;
  const std::shared_ptr<const Descriptor> file_;
  const std::uint64_t start_;
  std::uint64_t end_;
  std::uint64_t last_data_position_ = 0;
  std::uint64_t found_size_ = 0;
  std::optional<std::uint64_t> salt_;  ///< Nothing if the header is torn.
  bool sealed_ = false;

  std::mutex sync_mutex_;
  std::optional<Error> sync_error_;
  std::atomic<std::uint64_t> durable_end_;
};

}  // namespace hither::client
