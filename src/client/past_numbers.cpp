#include "client/past_numbers.h"

namespace hither::client {
namespace {

constexpr std::uint64_t kPlaceInRange = raw(fs::first_of_range(1)) - 1;

constexpr std::uint64_t slot_of(InodeId inode) { return fs::range_of(InodeId{raw(inode) & ~fs::kPastBit}); }

}  // namespace

InodeId PastNumbers::number_of(Location location) {
  location.version = location.version == 0 ? top_.version : location.version;
  if (location.version == 0) {
    return InodeId{location.inode};
  }
  if (location.version == top_.version && location.inode == top_.inode) {
    return kRootInode;
  }
  const Slot slot{location.version, fs::range_of(InodeId{location.inode})};
  const auto [numbered, is_new] = slot_numbers_.try_emplace(slot, slots_.size());
  if (is_new) {
    slots_.push_back(slot);
  }
  return InodeId{fs::kPastBit | raw(fs::first_of_range(numbered->second)) | (location.inode & kPlaceInRange)};
}

bool PastNumbers::knows(InodeId inode) const {
  return (raw(inode) & fs::kPastBit) == 0 || slot_of(inode) < slots_.size();
}

Location PastNumbers::location_of(InodeId inode) const {
  if ((raw(inode) & fs::kPastBit) == 0) {
    return top_.version == 0 ? Location{.inode = raw(inode)} : top_;
  }
  const auto [version, range] = slots_.at(slot_of(inode));
  return {.inode = raw(fs::first_of_range(range)) | (raw(inode) & kPlaceInRange), .version = version};
}

void PastNumbers::renumber(std::uint64_t version, proto::Grant& grant) {
  for (proto::Page& page : *grant.mutable_pages()) {
    page.set_directory(raw(number_of({page.directory(), version})));
    // A shelf's entries lead from the present into the past.
    for (proto::Entry& entry : *page.mutable_entries()) {
      entry.set_inode(raw(number_of({entry.inode(), version == 0 ? entry.version() : version})));
    }
  }
  if (version == 0) {
    return;
  }
  for (proto::Lease& lease : *grant.mutable_leases()) {
    renumber(version, lease);
  }
  for (std::uint64_t& inode : *grant.mutable_missing()) {
    inode = raw(number_of({inode, version}));
  }
}

void PastNumbers::renumber(std::uint64_t version, proto::Lease& lease) {
  const InodeId inode = number_of({lease.inode(), version});
  lease.set_inode(raw(inode));
  lease.clear_locks();
  if (lease.has_record()) {
    proto::Inode& record = *lease.mutable_record();
    record.set_parent(raw(inode == kRootInode ? inode : number_of({record.parent(), version})));
    record.clear_snapshots();
  }
}

}  // namespace hither::client
