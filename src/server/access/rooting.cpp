#include "server/access/rooting.h"

#include "fs/inode_numbers.h"

namespace hither::server {
namespace {

/// Also of its shelf.
std::uint64_t renumbered(std::uint64_t inode, InodeId from, InodeId to) {
  return fs::owner_of_shelf(InodeId{inode}) == from ? raw(to) | (inode & fs::kShelfBit) : inode;
}

void renumber(const Rooting& rooting, proto::Operation& operation) {
  const auto inode = [&](auto* part) { part->set_inode(rooting.inward(part->inode())); };
  const auto parent = [&](auto* part) { part->set_parent(rooting.inward(part->parent())); };
  if (operation.has_create()) {
    parent(operation.mutable_create());
  } else if (operation.has_link()) {
    parent(operation.mutable_link());
  } else if (operation.has_remove()) {
    parent(operation.mutable_remove());
  } else if (operation.has_rename()) {
    parent(operation.mutable_rename());
    operation.mutable_rename()->set_new_parent(rooting.inward(operation.rename().new_parent()));
  } else if (operation.has_set_attributes()) {
    inode(operation.mutable_set_attributes());
  } else if (operation.has_set_extended_attribute()) {
    inode(operation.mutable_set_extended_attribute());
  }
}

}  // namespace

std::uint64_t Rooting::inward(std::uint64_t inode) const { return renumbered(inode, kRootInode, top); }
std::uint64_t Rooting::outward(std::uint64_t inode) const { return renumbered(inode, top, kRootInode); }

void Rooting::inward(proto::Acquire& request) const {
  for (proto::Want& want : *request.mutable_wants()) {
    want.set_inode(inward(want.inode()));
  }
}

void Rooting::inward(proto::Release& release) const {
  if (top == kRootInode) {
    return;
  }
  inward(*release.mutable_pins());
  for (proto::Lowering& lowering : *release.mutable_leases()) {
    lowering.set_inode(inward(lowering.inode()));
  }
  for (std::uint64_t& inode : *release.mutable_unpins()) {
    inode = inward(inode);
  }
}

void Rooting::inward(proto::Commit& batch) const {
  if (top == kRootInode) {
    return;
  }
  for (proto::Operation& operation : *batch.mutable_operations()) {
    renumber(*this, operation);
  }
}

void Rooting::inward(google::protobuf::RepeatedPtrField<proto::Pin>& pins) const {
  for (proto::Pin& pin : pins) {
    pin.set_inode(inward(pin.inode()));
  }
}

void Rooting::outward(proto::Grant& grant) const {
  if (top == kRootInode) {
    return;
  }
  for (proto::Lease& lease : *grant.mutable_leases()) {
    if (lease.has_record()) {
      outward(InodeId{lease.inode()}, *lease.mutable_record());
    }
    lease.set_inode(outward(lease.inode()));
  }
  for (proto::Page& page : *grant.mutable_pages()) {
    page.set_directory(outward(page.directory()));
    for (proto::Entry& entry : *page.mutable_entries()) {
      entry.set_inode(outward(entry.inode()));
    }
  }
  for (std::uint64_t& inode : *grant.mutable_missing()) {
    inode = outward(inode);
  }
}

void Rooting::outward(InodeId inode, proto::Inode& record) const {
  record.set_parent(outward(record.parent()));
  if (inode != top || top == kRootInode) {
    return;
  }
  record.set_parent(raw(kRootInode));
  record.clear_name();
  // A quota keeps the number of its directory, which the client could not tell from the root's.
  if (record.has_quota()) {
    record.set_quota(raw(top));
    record.clear_has_quota();
  }
}

}  // namespace hither::server
