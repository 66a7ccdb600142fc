#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "base/file.h"
#include "base/result.h"

namespace hither::client {

/// An append-only log in a folder of its own: what one session has changed, with the bytes that it wrote.
/// A position counts bytes from the start of the log, across its segment files, and is never 0.
/// Not thread-safe, except where said.
class Journal {
 public:
  /// Data of one record. Stays readable, from any thread, after the record is discarded.
  struct Place {
    std::shared_ptr<const Descriptor> file;
    std::uint64_t offset = 0;
  };

  using Visitor = std::function<Result<void>(std::string_view record, std::uint64_t data_position,
                                             std::uint32_t data_length)>;

  /// Makes the folder, and locks it before anyone could adopt it.
  static Result<std::unique_ptr<Journal>> create(const std::string& folder);

  /// Locks a journal that its writer left, and visits its records in order, up to the first that is torn
  /// or missing. EWOULDBLOCK if the writer lives. Nothing may be appended to it.
  static Result<std::unique_ptr<Journal>> adopt(const std::string& folder, const Visitor& visit);

  virtual ~Journal() = default;

  /// Returns the position of `data`. Survives the process, but not yet a power cut. A failure, such as
  /// ENOSPC, leaves the log as it was.
  virtual Result<std::uint64_t> append(std::string_view record, std::string_view data) = 0;

  /// `position` lies in the data of a record that has not been discarded.
  [[nodiscard]] virtual Place locate(std::uint64_t position) const = 0;

  /// The position after the last record.
  [[nodiscard]] virtual std::uint64_t end() const = 0;

  /// Lets go of the records whose data position is below `position`, a segment at a time. The slow part is
  /// returned, to be run on any thread, in order, or is empty.
  [[nodiscard]] virtual std::function<void()> discard_before(std::uint64_t position) = 0;

  /// Returns a task, to be run on any thread, that makes the records so far survive a power cut.
  [[nodiscard]] virtual std::function<Result<void>()> prepare_sync() = 0;

  /// Removes the folder. Nothing else may be called afterwards.
  virtual Result<void> remove() = 0;
};

}  // namespace hither::client
