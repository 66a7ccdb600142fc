#include "fs/step.h"

namespace hither::fs {

Result<void> apply(const Step& step, const proto::Remove& remove) {
  const InodeId directory{remove.parent()};
  HITHER_ASSIGN(const auto child, step.find(directory, remove.name()));
  if (!child) {
    return fail(ENOENT);
  }
  HITHER_TRY(step.check_victim(*child, remove.victim(), remove.directory()));
  HITHER_TRY(step.transaction.begin_changes());

  step.detach(directory, remove.name(), *child);
  step.unlink(*child, remove.victim().open());
  return {};
}

}  // namespace hither::fs
