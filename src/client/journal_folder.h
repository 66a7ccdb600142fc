#pragma once

#include <cstdint>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "base/file.h"
#include "base/result.h"

namespace hither::client {

/// The locked folder of one Journal: which segment files it has, and at which of them the log starts.
///
/// The start is the name of an empty file, so one rename moves it, even on a full disk. It is durable before
/// any segment is unlinked. So whatever a crash brings back lies before the start and is ignored, and a gap
/// after the start is the end of the log. Thread-safe.
class JournalFolder {
 public:
  static constexpr std::uint64_t kFirstPosition = 1;

  /// EEXIST if the folder is there already.
  static Result<std::shared_ptr<JournalFolder>> create(const std::string& path);

  /// EWOULDBLOCK if someone holds the folder, and ENOENT if it has gone.
  static Result<std::shared_ptr<JournalFolder>> adopt(const std::string& path);

  /// For create() and adopt().
  JournalFolder(std::string path, Descriptor lock, std::uint64_t start);

  [[nodiscard]] const std::string& path() const { return path_; }
  [[nodiscard]] std::string segment_path(std::uint64_t position) const;

  /// Where the log started when the folder was locked.
  [[nodiscard]] std::uint64_t original_start() const { return original_start_; }

  /// The positions of all segment files, in order.
  [[nodiscard]] Result<std::vector<std::uint64_t>> list_segments() const;

  /// Moves the start up to `start`. Makes that durable, with the names of the segments up to `newest`.
  Result<void> sync(std::uint64_t start, std::uint64_t newest);

  /// Moves the start up to `start`, and unlinks the segments before it.
  Result<void> discard_before(std::uint64_t start);

  /// Ends the whole log in one step, then removes and unlocks the folder. Later calls do nothing.
  Result<void> remove();

 private:
  Result<void> move_start(std::uint64_t start);
  Result<void> unlink_before(std::uint64_t start);

  const std::string path_;
  const std::uint64_t original_start_;

  std::mutex mutex_;  ///< Orders the slow work. Appending never takes it.
  Descriptor lock_;   ///< Closed once the folder is removed.
  std::uint64_t start_;
  std::uint64_t durable_start_ = 0;
  std::uint64_t durable_newest_ = 0;
};

}  // namespace hither::client
