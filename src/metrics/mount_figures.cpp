#include "metrics/mount_figures.h"

namespace hither::metrics {

MountFigures& mount() {
  static MountFigures figures;
  return figures;
}

}  // namespace hither::metrics
