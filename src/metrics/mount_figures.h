#pragma once

#include "metrics/instruments.h"

namespace hither::metrics {

/// What a mount or an agent counts of programs' calls. Those that the kernel or a shadow answers never reach
/// it.
struct MountFigures {
  Labelled<Histogram> operation_time;
  Counter bytes_read;
  Counter bytes_written;

  // Frames that reads have needed, by where they were found.
  Counter memory_hits;
  Counter disk_hits;
  Counter misses;
};

/// Those of the process, which has one mount.
MountFigures& mount();

}  // namespace hither::metrics
