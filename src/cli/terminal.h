#pragma once

#include <chrono>
#include <string>
#include <string_view>
#include <vector>

#include "base/result.h"

namespace hither::cli {

/// A result, to standard output.
Result<void> print(std::string_view text);

/// Whether standard output has no reader, as after `| head -1`. Waits that long for it to go.
bool reader_has_gone(std::chrono::milliseconds patience = {});

/// A message, to standard error, as one line whatever bytes it holds.
void tell(std::string_view sentence);

/// A message for each client that the server could not reach. `fate` is what becomes of its latest writes.
void tell_of_unreachable(const std::vector<std::string>& clients, std::string_view fate);

/// One line on standard error that each show() replaces. Shows nothing unless that is a terminal.
class ProgressLine {
 public:
  ProgressLine() = default;
  ProgressLine(const ProgressLine&) = delete;
  ProgressLine& operator=(const ProgressLine&) = delete;
  ~ProgressLine() { clear(); }

  void show(std::string_view text);
  void clear();

 private:
  bool shown_ = false;
};

}  // namespace hither::cli
