#pragma once

#include <chrono>
#include <cstdio>

#include "e2e/files.h"
#include "e2e/process.h"

namespace hither::e2e {

/// The calendar of the programs that have its environment().
class WrongClock {
 public:
  /// It keeps its setting in the folder.
  WrongClock(const Path& folder, std::chrono::seconds error) : link_(folder / "clock") { set(error); }

  /// Also for those that are running.
  void set(std::chrono::seconds error) const {
    const Path next(link_.text() + ".new");
    must(sys(symlink(std::to_string(error.count()).c_str(), next)));
    must(sys(std::rename(next, link_)));
  }

  [[nodiscard]] Words environment() const {
    return {"LD_PRELOAD=" HITHER_WRONG_CLOCK, "WRONG_CLOCK=" + link_.text()};
  }

 private:
  Path link_;
};

}  // namespace hither::e2e
