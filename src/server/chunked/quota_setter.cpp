#include "server/chunked/quota_setter.h"

#include "fs/rules.h"

namespace hither::server {
namespace {

constexpr std::size_t kEntriesInStep = 4096;

/// Returns whether its entries are to follow.
Result<bool> move_to(Tree& tree, InodeId inode, QuotaId quota) {
  HITHER_ASSIGN(const proto::Inode* record, tree.read(inode));
  if (record->quota() != raw(quota)) {
    tree.move_to_quota(inode, quota);
  }
  if (record->has_quota()) {
    tree.quotas().place(QuotaId{raw(inode)}, quota);
  }
  return record->entries() != 0 && !record->has_quota();
}

Result<void> move_all_below(Tree& tree, InodeId folder, QuotaId quota) {
  for (std::vector<std::pair<InodeId, fs::Cookie>> unvisited{{folder, 0}}; !unvisited.empty();) {
    const auto [directory, cookie] = unvisited.back();
    unvisited.pop_back();
    const proto::Page page = tree.page(directory, cookie, kEntriesInStep);
    tree.load_entries(page);
    if (page.cookies().end() != fs::kEndCookie) {
      unvisited.emplace_back(directory, page.cookies().end());
    }
    for (const proto::Entry& entry : page.entries()) {
      HITHER_ASSIGN(const bool has_more, move_to(tree, InodeId{entry.inode()}, quota));
      if (has_more) {
        unvisited.emplace_back(InodeId{entry.inode()}, 0);
      }
    }
  }
  return {};
}

std::optional<std::uint64_t> if_set(bool is_set, std::uint64_t limit) {
  return is_set ? std::optional(limit) : std::nullopt;
}

}  // namespace

Result<void> set_quota(Tree& tree, InodeId folder, const proto::SetQuota& request) {
  const QuotaId id = folder == kRootInode ? kVolumeQuota : QuotaId{raw(folder)};
  const proto::Quota& old = tree.quotas().at(id);
  const auto bytes = request.has_bytes()
                         ? request.bytes()
                         : if_set(old.has_byte_limit() && !request.lift_bytes(), old.byte_limit());
  const auto inodes = request.has_inodes()
                          ? request.inodes()
                          : if_set(old.has_inode_limit() && !request.lift_inodes(), old.inode_limit());
  tree.quotas().set_limits(id, bytes, inodes);

  HITHER_ASSIGN(const proto::Inode* record, tree.read(folder));
  const bool limited = bytes || inodes;
  if (folder == kRootInode || record->has_quota() == limited) {
    return {};
  }
  const QuotaId outer{record->quota()};
  tree.edit(folder).set_has_quota(limited);
  tree.quotas().place(id, outer);
  return move_all_below(tree, folder, limited ? id : outer);
}

void list_quotas(Tree& tree, InodeId folder, google::protobuf::RepeatedPtrField<proto::FolderQuota>& quotas) {
  const proto::Inode* record = tree.inode(folder);
  if (record == nullptr) {
    return;  // Its read has failed, and so will the group.
  }
  for (const QuotaId id : tree.quotas().chain(fs::quota_inside(folder, *record))) {
    if (id == kVolumeQuota || has_limit(tree.quotas().at(id))) {
      proto::FolderQuota& listed = *quotas.Add();
      listed.set_path(id == kVolumeQuota ? "/" : tree.path_of(InodeId{raw(id)}));
      *listed.mutable_quota() = tree.quotas().at(id);
    }
  }
}

}  // namespace hither::server
