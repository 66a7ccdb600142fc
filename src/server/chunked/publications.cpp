#include "server/chunked/publications.h"

#include <fmt/core.h>
#include <sys/stat.h>

#include "base/bytes.h"
#include "fs/step.h"
#include "server/sessions/place_finder.h"

namespace hither::server {

Result<void> check_publication(const proto::Publish& request) {
  constexpr std::size_t kLongestOrigin = 4 * kKiB;
  if (request.items().empty() || request.items_size() > kMostItems) {
    return fail(EINVAL, fmt::format("a publication has from 1 to {} items", kMostItems));
  }
  for (const proto::Publication& item : request.items()) {
    if (!S_ISREG(item.mode()) && !S_ISDIR(item.mode()) && !S_ISLNK(item.mode())) {
      return fail(EINVAL, "only files, folders and symbolic links can be published");
    }
    if (item.origin().ByteSizeLong() > kLongestOrigin || !fs::is_valid(item.modified())) {
      return fail(EINVAL, "the producer or content type is too long, or the time is not one");
    }
  }
  return {};
}

Result<void> check_condition(LeasedTree& tree, const proto::Publication& item,
                             const std::optional<fs::Child>& old, const std::string& path) {
  if (!old) {
    return item.if_generation().empty()
               ? Result<void>()
               : fail(ESTALE, fmt::format("{} no longer exists, so nothing was published", path));
  }
  const proto::Inode* record = tree.inode(old->inode);
  if (record == nullptr) {
    return fail(ESTALE);
  }
  if (item.if_absent()) {
    return fail(EEXIST, fmt::format("{} already exists, so nothing was published", path));
  }
  if (const std::string now = generation_of(old->inode, *record);
      !item.if_generation().empty() && item.if_generation() != now) {
    return fail(ESTALE, fmt::format("{} is at generation {}, not {}, so nothing was published", path, now,
                                    printable(item.if_generation())));
  }
  if (S_ISDIR(old->type) || S_ISDIR(item.mode())) {
    return S_ISDIR(old->type)
               ? fail(EISDIR, fmt::format("{} is a folder; name a file in it", path))
               : fail(ENOTDIR, fmt::format("{} is not a folder; remove it, or choose another name", path));
  }
  return {};
}

proto::Publish essence_of(const proto::Publish& request) {
  proto::Publish essence;
  for (const proto::Publication& item : request.items()) {
    proto::Publication& kept = *essence.add_items();
    kept.set_path(item.path());
    kept.set_mode(item.mode() & S_IFMT);
    kept.set_size(item.size());
    kept.set_target(item.target());
    kept.mutable_origin()->set_digest(item.origin().digest());
  }
  return essence;
}

}  // namespace hither::server
