#include "client/naming.h"

#include "client/core.h"
#include "fs/inode_numbers.h"
#include "fs/names.h"

namespace hither::client {

Result<Naming> get_naming(Core& core, Call& call, InodeId inode) {
  if (fs::is_shelf(inode)) {
    return Naming{.parent = fs::owner_of_shelf(inode), .name = std::string(fs::kShelfName)};
  }
  Lock lock(core.mutex);
  HITHER_TRY(core.ensure(lock, call, {.inode = inode}));
  const proto::Inode& record = core.nodes.at(inode).record;
  if (record.links() == 0) {
    return fail(ENOENT);
  }
  return Naming{.parent = InodeId{record.parent()}, .name = record.name()};
}

}  // namespace hither::client
