#include "server/sessions/grant_builder.h"

#include <sys/stat.h>

#include <deque>

#include "fs/inode_numbers.h"
#include "fs/limits.h"
#include "fs/manifest.h"

namespace hither::server {
namespace {

constexpr std::size_t kPageEntries = 1024;
constexpr std::size_t kContendedPageEntries = 8;
constexpr std::size_t kNamesForOneLease = 4;  // They cost about the same.
constexpr std::size_t kExtraEntries = 4096;
constexpr std::size_t kFrontierKept = 16384;
constexpr std::size_t kExtraBytes = 1 * kMiB;
constexpr std::size_t kWantedExtents = 200'000;
constexpr std::uint64_t kExtraManifestFileSize = 1 * kGiB;
constexpr std::size_t kExtraExtents = 512;

void need(Needs& needs, InodeId inode, LeaseMode mode) {
  LeaseMode& needed = needs[inode];
  needed = std::max(needed, mode == proto::LEASE_EXCLUSIVE ? mode : proto::LEASE_SHARED);
}

class GrantBuilder {
 public:
  GrantBuilder(LeasedTree& tree, LeaseTable& leases, SessionId session, std::deque<Visit>& frontier,
               const Needs& awaited)
      : tree_(tree), leases_(leases), session_(session), frontier_(frontier), awaited_(awaited) {}

  proto::Grant build(const proto::Acquire& request, const Needs& needs) {
    wants_ = static_cast<std::size_t>(request.wants_size());
    if (request.has_guesses()) {
      guesses_ = std::clamp<std::size_t>(request.guesses(), 1, kExtraEntries);
    }
    for (const auto& [inode, mode] : needs) {
      if (mode == proto::LEASE_EXCLUSIVE && leases_.mode_of(session_, inode) != mode) {
        raised_.insert(inode);
      }
      if (leases_.find(session_, inode) == nullptr) {
        new_.insert(inode);
      }
      give(inode, mode, true);
    }
    for (const proto::Want& want : request.wants()) {
      answer(want);
    }
    const bool walking = !explored_.empty() || !walk_.empty();
    while (has_room() && (!walk_.empty() || (walking && !frontier_.empty()))) {
      std::deque<Visit>& source = walk_.empty() ? frontier_ : walk_;
      Visit visit = source.front();
      source.pop_front();
      visit.mode = raised_.empty() ? std::min(visit.mode, proto::LEASE_SHARED) : visit.mode;
      explore(visit, guessed_page());
    }
    frontier_.insert(frontier_.begin(), walk_.begin(), walk_.end());
    frontier_.resize(std::min(frontier_.size(), kFrontierKept));
    return std::move(grant_);
  }

 private:
  [[nodiscard]] bool has_room() const { return entries_ < guesses_ && bytes_ < kExtraBytes; }
  [[nodiscard]] std::size_t guessed_page() const { return std::min(guesses_, kPageEntries); }

  void answer(const proto::Want& want) {
    const InodeId inode{want.inode()};
    const proto::Inode* record = tree_.inode(inode);
    if (record == nullptr || !given_.contains(inode)) {
      grant_.add_missing(raw(inode));
      return;
    }
    if (want.has_manifest_from()) {
      tree_.describe_manifest(inode, want.manifest_from(), kWantedExtents / wants_, *given_.at(inode));
    }
    if (!S_ISDIR(record->mode())) {
      // Whoever changes one file tends to change its neighbours.
      const InodeId parent{record->parent()};
      if (raised_.contains(inode) && !leases_.is_contended(inode) &&
          leases_.find(session_, parent) != nullptr) {
        walk_.push_back({parent, proto::LEASE_EXCLUSIVE, fs::cookie_of(record->name())});
      }
      return;
    }
    if (fs::is_shelf(inode)) {
      // Its entries lead into the past, where no lease is needed.
      if (want.has_list_from()) {
        *grant_.add_pages() =
            tree_.page(inode, record->entries() <= kExtraEntries ? 0 : want.list_from(), kExtraEntries);
      }
      return;
    }
    answer_for_directory(want, *record);
  }

  void answer_for_directory(const proto::Want& want, const proto::Inode& record) {
    const InodeId inode{want.inode()};
    const auto child = want.has_name() ? tree_.child(inode, want.name()) : std::nullopt;
    const bool raised = raised_.contains(inode) || (child && raised_.contains(child->inode));
    const LeaseMode mode = want.mode() == proto::LEASE_EXCLUSIVE ? want.mode() : proto::LEASE_SHARED;
    const Visit visit{inode, mode, want.has_name() ? fs::cookie_of(want.name()) : want.list_from()};
    if (child && want.child_mode() != proto::LEASE_NONE && tree_.inode(child->inode) == nullptr) {
      grant_.add_missing(raw(child->inode));
    }
    if (child && S_ISDIR(child->type)) {
      walk_.push_front({child->inode, mode});
    }
    if (want.has_list_from() && want.has_name() && leases_.is_contended(inode)) {
      *grant_.add_pages() = tree_.page(inode, visit.from, kContendedPageEntries);
    } else if (want.has_list_from() && want.has_name() && !child && record.entries() > kExtraEntries) {
      // Whoever makes or seeks new names in a huge directory needs its names, and none of its files.
      *grant_.add_pages() =
          tree_.page(inode, visit.from, std::min(kNamesForOneLease * guesses_, kExtraEntries));
    } else if (want.has_list_from()) {
      explore(visit, want.has_name() ? guessed_page() : kExtraEntries, true);
    } else if (raised) {
      walk_.push_back(visit);
    } else if (child && new_.contains(child->inode) && !leases_.is_contended(child->inode)) {
      // The session knew the name and had lost the lease, so it has likely lost those beside it too.
      lost_leases_in_.insert(inode);
      walk_.push_back(visit);
    }
  }

  void explore(const Visit& visit, std::size_t page_entries, bool wanted = false) {
    const proto::Inode* record = tree_.inode(visit.directory);
    const LeaseTable::Holder* held = leases_.find(session_, visit.directory);
    if (record == nullptr || held == nullptr || held->recalled()) {
      return;
    }
    const bool send_page = wanted || !held->listed;
    const bool first_visit = explored_.insert(visit.directory).second;
    if (!wanted && (!first_visit || leases_.is_contended(visit.directory) ||
                    (!send_page && visit.mode != proto::LEASE_EXCLUSIVE &&
                     !lost_leases_in_.contains(visit.directory)))) {
      return;
    }
    const bool fits = record->entries() <= page_entries;
    proto::Page page = tree_.page(visit.directory, fits ? 0 : visit.from, page_entries);
    entries_ += 1 + static_cast<std::size_t>(page.entries_size());
    load_unleased(page);
    for (const proto::Entry& entry : page.entries()) {
      const InodeId child{entry.inode()};
      offer(child, visit.mode);
      if (S_ISDIR(entry.type())) {
        walk_.push_back({child, std::min(visit.mode, leases_.mode_of(session_, child))});
      }
    }
    if (send_page) {
      if (fits) {
        leases_.mark_listed(session_, visit.directory);
      }
      bytes_ += page.ByteSizeLong();
      *grant_.add_pages() = std::move(page);
    }
  }

  void load_unleased(const proto::Page& page) {
    std::vector<InodeId> unleased;
    for (const proto::Entry& entry : page.entries()) {
      if (leases_.find(session_, InodeId{entry.inode()}) == nullptr) {
        unleased.push_back(InodeId{entry.inode()});
      }
    }
    tree_.load(std::move(unleased));
  }

  void offer(InodeId inode, LeaseMode mode) {
    if (bytes_ >= 2 * kExtraBytes || awaited_.contains(inode) || leases_.is_contended(inode)) {
      return;
    }
    // The locks of a session that has lapsed are only broken for a request that needs the inode.
    for (const auto& [owner, pin] : tree_.pins_on(inode)) {
      if (owner != session_ && !pin.locks().empty()) {
        return;
      }
    }
    if (!leases_.is_free(session_, inode, mode)) {
      mode = proto::LEASE_SHARED;
    }
    if (leases_.mode_of(session_, inode) < mode && leases_.is_free(session_, inode, mode)) {
      give(inode, mode, false);
    }
  }

  void give(InodeId inode, LeaseMode mode, bool wanted) {
    const bool is_new = leases_.find(session_, inode) == nullptr;
    const proto::Inode* record = wanted || is_new ? tree_.inode(inode) : nullptr;
    if (is_new && record == nullptr) {
      return;
    }
    proto::Lease*& lease = given_[inode];
    if (lease == nullptr) {
      lease = grant_.add_leases();
    }
    const LeaseTable::Holder& holder = leases_.grant(session_, inode, mode);
    lease->set_inode(raw(inode));
    lease->set_mode(holder.mode);
    lease->set_stamp(holder.stamp);
    if (record != nullptr) {
      describe(inode, *record, is_new, *lease);
    }
    bytes_ += lease->ByteSizeLong();
  }

  void describe(InodeId inode, const proto::Inode& record, bool with_manifest, proto::Lease& lease) {
    *lease.mutable_record() = record;
    for (const auto& [owner, pin] : tree_.pins_on(inode)) {
      if (owner != session_) {
        lease.mutable_locks()->MergeFrom(pin.locks());
      }
    }
    if (with_manifest && record.allocated() != 0 && record.size() <= kExtraManifestFileSize) {
      tree_.describe_manifest(inode, 0, kExtraExtents, lease);
      if (lease.manifest().end() != fs::kEndOfFile) {
        lease.clear_extents();
        lease.clear_manifest();
      }
    }
  }

  LeasedTree& tree_;
  LeaseTable& leases_;
  SessionId session_;
  std::deque<Visit>& frontier_;
  const Needs& awaited_;

  proto::Grant grant_;
  std::unordered_map<InodeId, proto::Lease*> given_;
  std::unordered_set<InodeId> raised_;
  std::unordered_set<InodeId> new_;
  std::unordered_set<InodeId> lost_leases_in_;
  std::unordered_set<InodeId> explored_;
  std::deque<Visit> walk_;
  std::size_t wants_ = 0;
  std::size_t guesses_ = kExtraEntries;
  std::size_t entries_ = 0;
  std::size_t bytes_ = 0;
};

}  // namespace

void add_needs(Needs& needs, const Needs& more) {
  for (const auto& [inode, mode] : more) {
    need(needs, inode, mode);
  }
}

Needs needs_of(LeasedTree& tree, const proto::Acquire& request) {
  Needs needs;
  for (const proto::Want& want : request.wants()) {
    const InodeId inode{want.inode()};
    const proto::Inode* record = tree.inode(inode);
    if (record == nullptr) {
      continue;
    }
    need(needs, inode, fs::is_shelf(inode) ? proto::LEASE_SHARED : want.mode());
    if (want.has_name() && want.child_mode() != proto::LEASE_NONE && !fs::is_shelf(inode)) {
      if (const auto child = tree.child(inode, want.name())) {
        need(needs, child->inode, want.child_mode());
      }
    }
    InodeId above = inode;
    for (std::size_t depth = 0; want.ancestors() && above != kRootInode && depth < fs::kMaximumDepth;
         ++depth) {
      above = InodeId{record->parent()};
      record = tree.inode(above);
      if (record == nullptr) {
        break;
      }
      need(needs, above, proto::LEASE_SHARED);
    }
  }
  return needs;
}

proto::Grant build_grant(LeasedTree& tree, LeaseTable& leases, Session& session,
                         const proto::Acquire& request, const Needs& needs, const Needs& awaited) {
  return GrantBuilder(tree, leases, session.id, session.frontier, awaited).build(request, needs);
}

proto::Grant build_past_grant(LeasedTree& past, Session& session, const proto::Acquire& request) {
  constexpr std::size_t kMostRemembered = 65536;
  std::unique_ptr<PastWalk>& walk = session.past_walk;
  if (!walk || walk->version != request.version() || walk->given.count_of(session.id) > kMostRemembered) {
    walk = std::make_unique<PastWalk>();
    walk->version = request.version();
  }
  return GrantBuilder(past, walk->given, session.id, walk->frontier, {})
      .build(request, needs_of(past, request));
}

}  // namespace hither::server
