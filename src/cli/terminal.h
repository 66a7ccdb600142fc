#pragma once

#include <string_view>

#include "base/result.h"

namespace hither::cli {

/// A result, to standard output.
Result<void> print(std::string_view text);

/// A message, to standard error, as one line.
void tell(std::string_view sentence);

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
