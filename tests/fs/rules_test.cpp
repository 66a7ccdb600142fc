#include "fs/rules.h"

#include <linux/fs.h>
#include <linux/posix_acl.h>

#include <random>

#include "fs/acl.h"
#include "fs/extended_attributes.h"
#include "fs/inode_numbers.h"
#include "fs/limits.h"
#include "fs/manifest.h"
#include "fs/names.h"
#include "fs/operations.h"
#include "support/expect.h"

namespace hither::fs {
namespace {

namespace op = operations;

constexpr SessionId kWe{1};
constexpr SessionId kThey{2};
constexpr InodeId kRoot = kRootInode;
constexpr InodeId kSpare{9999};

/// A tree in memory that fails the test if the rules change it before begin_changes().
struct MemoryTree final : Transaction {
  Result<const proto::Inode*> read(InodeId inode) override {
    return inodes.contains(inode) ? Result<const proto::Inode*>(&inodes[inode]) : fail(ESTALE);
  }
  Result<std::optional<Child>> find(InodeId directory, std::string_view name) override {
    const auto found = entries.find({directory, std::string(name)});
    return found == entries.end() ? std::nullopt : std::optional(found->second);
  }
  Result<void> read_manifest(const proto::Write& /*write*/) override { return {}; }
  Result<void> begin_changes() override {
    changing = !full;
    return full ? fail(ENOSPC) : Result<void>();
  }
  proto::Inode& edit(InodeId inode) override {
    EXPECT_TRUE(changing);
    return inodes.at(inode);
  }
  proto::Inode& add(InodeId inode) override {
    EXPECT_TRUE(changing);
    return inodes[inode];
  }
  void set_entry(InodeId directory, std::string_view name, std::optional<Child> child) override {
    EXPECT_TRUE(changing);
    if (child) {
      entries[{directory, std::string(name)}] = *child;
    } else {
      entries.erase({directory, std::string(name)});
    }
  }
  std::int64_t edit_manifest(const proto::Write& write) override {
    EXPECT_TRUE(changing);
    return manifests[InodeId{write.inode()}].apply(write);
  }
  void charge(QuotaId quota, Amount amount) override {
    EXPECT_TRUE(changing);
    charged[quota] = charged[quota] + amount;
  }
  void orphan(InodeId inode, bool open) override {
    EXPECT_TRUE(changing);
    if (!open) {
      inodes.erase(inode);
    }
  }

  std::map<InodeId, proto::Inode> inodes{{kRoot, make_root({})}};
  std::map<std::pair<InodeId, std::string>, Child> entries;
  std::map<InodeId, Manifest> manifests;
  std::map<QuotaId, Amount> charged;
  bool changing = false;
  bool full = false;
};

struct Rules : testing::Test {
  /// Each operation happens at the second of its id. Checks that a failure comes before any change.
  Result<void> run(proto::Operation operation, SessionId session = kWe) {
    operation.set_id(++now);
    operation.mutable_time()->set_seconds(now);
    tree.changing = false;
    Result<void> applied = apply(tree, session, operation);
    EXPECT_TRUE(applied || !tree.changing);
    return applied;
  }

  InodeId make(InodeId parent, const std::string& name, std::uint32_t mode = S_IFREG | 0644,
               std::uint32_t umask = 0) {
    proto::Operation operation = op::create(parent, name, InodeId{++last_inode}, mode);
    operation.mutable_create()->set_umask(umask);
    must(run(operation));
    return InodeId{last_inode};
  }
  InodeId make_directory(InodeId parent, const std::string& name) {
    return make(parent, name, S_IFDIR | 0755);
  }

  Result<void> make_symlink(const std::string& target) {
    proto::Operation operation = op::create(kRoot, "link", kSpare, S_IFLNK);
    operation.mutable_create()->set_target(target);
    return run(operation);
  }

  Result<void> remove(InodeId parent, const std::string& name, bool directory, bool open = false) {
    proto::Operation operation = op::remove(parent, name, child(parent, name), directory);
    operation.mutable_remove()->mutable_victim()->set_open(open);
    return run(operation);
  }

  Result<void> rename(InodeId from, const std::string& name, InodeId to, const std::string& new_name,
                      unsigned flags = 0) {
    proto::Operation operation = op::rename(from, name, child(from, name), to, new_name, child(to, new_name));
    operation.mutable_rename()->set_exchange((flags & RENAME_EXCHANGE) != 0);
    operation.mutable_rename()->set_no_replace((flags & RENAME_NOREPLACE) != 0);
    return run(operation);
  }

  InodeId child(InodeId parent, const std::string& name) {
    return must(tree.find(parent, name)).value_or(Child()).inode;
  }
  proto::Inode& at(InodeId inode) { return tree.inodes.at(inode); }

  std::string attribute(InodeId inode, std::string_view name) {
    const std::string* value = find_attribute(at(inode), name);
    return value == nullptr ? "none" : *value;
  }

  /// What fsck would: counts agree with the entries, and every directory hangs from the root.
  void check_tree() {
    std::map<InodeId, std::uint32_t> links{{kRoot, 2}};
    std::map<InodeId, std::uint64_t> entries;
    for (const auto& [place, entry] : tree.entries) {
      ++entries[place.first];
      ++links[entry.inode];
      ASSERT_EQ(at(entry.inode).mode() & S_IFMT, entry.type);
      if (S_ISDIR(entry.type)) {
        ++links[entry.inode];
        ++links[place.first];
        ASSERT_EQ(at(entry.inode).parent(), raw(place.first));
      }
    }
    for (const auto& [inode, record] : tree.inodes) {
      ASSERT_EQ(record.links(), links[inode]);
      ASSERT_EQ(record.entries(), entries[inode]);
      InodeId above = S_ISDIR(record.mode()) ? inode : kRoot;
      for (std::size_t depth = 0; depth < tree.inodes.size() && above != kRoot; ++depth) {
        above = InodeId{at(above).parent()};
      }
      ASSERT_EQ(above, kRoot);
    }
  }

  MemoryTree tree;
  std::uint32_t now = 0;
  std::uint64_t last_inode = raw(kRoot);

  InodeId file = make(kRoot, "file");
  InodeId outer = make_directory(kRoot, "outer");
  InodeId inner = make_directory(outer, "inner");
};

TEST_F(Rules, CreateAppliesTheUmaskAndTouchesTheParent) {
  const InodeId made = make(inner, "new", S_IFREG | 04777, 027);
  EXPECT_EQ(at(made).mode(), S_IFREG | 04750);
  EXPECT_EQ(at(made).modified().seconds(), now);
  EXPECT_EQ(at(inner).modified().seconds(), now);
  EXPECT_EQ(at(inner).changed().seconds(), now);
  check_tree();
}

TEST_F(Rules, CreateFailsAsOnExt4) {
  EXPECT_ERRNO(run(op::create(kRoot, "outer", kSpare)), EEXIST);
  EXPECT_ERRNO(run(op::create(file, "new", kSpare)), ENOTDIR);
  EXPECT_ERRNO(run(op::create(kRoot, std::string(256, 'n'), kSpare)), ENAMETOOLONG);
  EXPECT_ERRNO(run(op::create(kRoot, "new", kSpare, S_IFMT)), EINVAL);
  ASSERT_OK(remove(outer, "inner", true, /*open=*/true));
  EXPECT_ERRNO(run(op::create(inner, "new", kSpare)), ENOENT);
}

TEST_F(Rules, NameIsAnyBytesThatAPathCanHold) {
  EXPECT_OK(run(op::create(kRoot, std::string(255, '\xff'), InodeId{++last_inode})));
  for (const std::string& name : std::vector<std::string>{"", ".", "..", "a/b", {'a', '\0'}}) {
    EXPECT_ERRNO(run(op::create(kRoot, name, kSpare)), EINVAL) << printable(name);
  }
}

TEST_F(Rules, SymbolicLinkHasAllRightsAndTheSizeOfItsTarget) {
  EXPECT_ERRNO(make_symlink(std::string(4096, 't')), ENAMETOOLONG);
  ASSERT_OK(make_symlink(std::string(4095, 't')));
  EXPECT_EQ(at(kSpare).mode(), S_IFLNK | 0777);
  EXPECT_EQ(at(kSpare).size(), 4095U);
}

TEST_F(Rules, EmptySymbolicLinkFailsWithEnoent) { EXPECT_ERRNO(make_symlink(""), ENOENT); }

TEST_F(Rules, SetgidDirectoryPassesOnItsGroupAndToDirectoriesItsBit) {
  at(inner).set_group(77);
  ASSERT_OK(run(op::set_mode(inner, 02775)));
  const InodeId plain = make(inner, "plain");
  const InodeId below = make_directory(inner, "below");
  EXPECT_EQ(at(plain).group(), 77U);
  EXPECT_EQ(at(plain).mode(), S_IFREG | 0644);
  EXPECT_EQ(at(below).group(), 77U);
  EXPECT_EQ(at(below).mode(), S_IFDIR | 02755);
}

TEST_F(Rules, FileLivesUntilItsLastNameGoes) {
  ASSERT_OK(run(op::link(inner, "second", file)));
  EXPECT_EQ(at(file).links(), 2U);
  ASSERT_OK(remove(kRoot, "file", false));
  EXPECT_EQ(at(file).links(), 1U);
  EXPECT_EQ(at(file).changed().seconds(), now);
  EXPECT_EQ(at(file).modified().seconds(), 1);
  ASSERT_OK(remove(inner, "second", false));
  EXPECT_ERRNO(tree.read(file), ESTALE);
}

TEST_F(Rules, LinkFailsAsOnExt4) {
  EXPECT_ERRNO(run(op::link(kRoot, "outer", file)), EEXIST);
  EXPECT_ERRNO(run(op::link(kRoot, "new", inner)), EPERM);
  at(file).set_links(kMaximumLinks);
  EXPECT_ERRNO(run(op::link(kRoot, "new", file)), EMLINK);
  at(file).set_links(1);
  ASSERT_OK(remove(kRoot, "file", false, /*open=*/true));
  EXPECT_ERRNO(run(op::link(kRoot, "new", file)), ENOENT);
}

TEST_F(Rules, RemoveFailsAsOnExt4) {
  EXPECT_ERRNO(remove(kRoot, "absent", false), ENOENT);
  EXPECT_ERRNO(remove(kRoot, "outer", false), EISDIR);
  EXPECT_ERRNO(remove(kRoot, "file", true), ENOTDIR);
  EXPECT_ERRNO(remove(kRoot, "outer", true), ENOTEMPTY);
}

TEST_F(Rules, RenameFailsAsOnExt4) {
  make_directory(kRoot, "empty");
  EXPECT_ERRNO(rename(kRoot, "absent", kRoot, "new"), ENOENT);
  EXPECT_ERRNO(rename(kRoot, "file", kRoot, "empty"), EISDIR);
  EXPECT_ERRNO(rename(kRoot, "empty", kRoot, "file"), ENOTDIR);
  EXPECT_ERRNO(rename(kRoot, "empty", kRoot, "outer"), ENOTEMPTY);
  EXPECT_ERRNO(rename(outer, "inner", kRoot, "outer"), ENOTEMPTY);
  EXPECT_ERRNO(rename(kRoot, "file", kRoot, "file", RENAME_NOREPLACE), EEXIST);
  EXPECT_ERRNO(rename(kRoot, "file", kRoot, "absent", RENAME_EXCHANGE), ENOENT);
  EXPECT_ERRNO(rename(kRoot, "file", kRoot, "empty", RENAME_EXCHANGE | RENAME_NOREPLACE), EINVAL);
}

TEST_F(Rules, RenameOfAFileOntoItsOwnAncestorFailsWithEnotempty) {
  make(inner, "leaf");
  EXPECT_ERRNO(rename(inner, "leaf", kRoot, "outer"), ENOTEMPTY);
}

TEST_F(Rules, RenameThatWouldMakeALoopFailsWithEinval) {
  make(inner, "leaf");
  EXPECT_ERRNO(rename(kRoot, "outer", outer, "new"), EINVAL);
  EXPECT_ERRNO(rename(kRoot, "outer", inner, "new"), EINVAL);
  EXPECT_ERRNO(rename(kRoot, "outer", inner, "leaf", RENAME_EXCHANGE), EINVAL);
  EXPECT_ERRNO(rename(inner, "leaf", kRoot, "outer", RENAME_EXCHANGE), EINVAL);
}

TEST_F(Rules, RenameBetweenTwoNamesOfOneFileDoesNothing) {
  ASSERT_OK(run(op::link(inner, "second", file)));
  ASSERT_OK(rename(kRoot, "file", inner, "second"));
  EXPECT_FALSE(tree.changing);
}

TEST_F(Rules, RenameReplacesAnEmptyDirectory) {
  const InodeId empty = make_directory(kRoot, "empty");
  ASSERT_OK(rename(outer, "inner", kRoot, "empty"));
  EXPECT_EQ(child(kRoot, "empty"), inner);
  EXPECT_ERRNO(tree.read(empty), ESTALE);
  check_tree();
}

TEST_F(Rules, ExchangeSwapsAFileAndADirectory) {
  ASSERT_OK(rename(kRoot, "file", outer, "inner", RENAME_EXCHANGE));
  EXPECT_EQ(child(kRoot, "file"), inner);
  EXPECT_EQ(child(outer, "inner"), file);
  EXPECT_EQ(at(kRoot).links(), 4U);
  EXPECT_EQ(at(outer).links(), 2U);
  check_tree();
}

TEST_F(Rules, OperationMadeForAnotherInodeConflicts) {
  make(kRoot, "other");
  EXPECT_ERRNO(run(op::remove(kRoot, "file", kSpare)), kConflict);
  EXPECT_ERRNO(run(op::rename(kRoot, "file", kSpare, kRoot, "new")), kConflict);
  EXPECT_ERRNO(run(op::rename(kRoot, "file", file, kRoot, "other")), kConflict);
}

TEST_F(Rules, ContentThatAnotherSessionChangedIsNeitherOverwrittenNorRemovedUnseen) {
  proto::Operation theirs = op::write(file, 0, 10);
  EXPECT_ERRNO(run(theirs, kThey), kConflict);
  *theirs.mutable_write()->mutable_base() = at(file).generation();
  ASSERT_OK(run(theirs, kThey));
  ASSERT_OK(run(theirs, kThey));

  EXPECT_ERRNO(run(theirs, kWe), kConflict);
  proto::Operation removal = op::remove(kRoot, "file", file);
  EXPECT_ERRNO(run(removal), kConflict);
  *removal.mutable_remove()->mutable_victim()->mutable_generation() = at(file).generation();
  EXPECT_OK(run(removal));
}

TEST_F(Rules, HolesCountInTheSizeButAllocateNothing) {
  ASSERT_OK(run(op::write(file, 1000, 100)));
  EXPECT_EQ(at(file).size(), 1100U);
  ASSERT_OK(run(op::truncate(file, 1040)));
  ASSERT_OK(run(op::truncate(file, kMaximumFileSize)));
  EXPECT_EQ(at(file).size(), kMaximumFileSize);
  EXPECT_EQ(at(file).allocated(), 40U);
}

TEST_F(Rules, WriteFailsAsOnExt4) {
  EXPECT_ERRNO(run(op::truncate(outer, 0)), EISDIR);
  EXPECT_ERRNO(run(op::truncate(make(kRoot, "pipe", S_IFIFO), 0)), EINVAL);
  EXPECT_ERRNO(run(op::truncate(file, kMaximumFileSize + 1)), EFBIG);
  EXPECT_ERRNO(run(op::write(file, kMaximumFileSize, 1)), EFBIG);
  EXPECT_ERRNO(run(op::write(file, kEndOfFile, 2)), EFBIG);
}

TEST_F(Rules, MalformedOperationFailsWithEinval) {
  EXPECT_ERRNO(run({}), EINVAL);
  proto::Operation touch = op::set_mode(file, 0600);
  touch.mutable_set_attributes()->mutable_modified()->set_nanoseconds(1'000'000'000);
  EXPECT_ERRNO(run(touch), EINVAL);
}

TEST_F(Rules, EveryKindStopsIfItsChangesCannotBegin) {
  tree.full = true;
  for (const proto::Operation& operation :
       {op::create(kRoot, "new", kSpare), op::link(kRoot, "new", file), op::remove(kRoot, "file", file),
        op::rename(kRoot, "file", file, inner, "new"), op::set_mode(file, 0),
        op::set_attribute(file, "user.a", "b"), op::write(file, 0, 1)}) {
    EXPECT_ERRNO(run(operation), ENOSPC) << operation.kind_case();
  }
}

TEST_F(Rules, ExtendedAttributesFailAsOnExt4) {
  EXPECT_ERRNO(run(op::set_attribute(file, "other.a", "")), EOPNOTSUPP);
  EXPECT_ERRNO(run(op::set_attribute(file, "user.", "")), EINVAL);
  EXPECT_ERRNO(run(op::set_attribute(file, "user." + std::string(251, 'n'), "")), ERANGE);
  EXPECT_ERRNO(run(op::set_attribute(file, "user.a", std::nullopt)), ENODATA);
  proto::Operation replace = op::set_attribute(file, "user.a", std::string(64 * kKiB, 'v'));
  proto::Operation add = replace;
  replace.mutable_set_extended_attribute()->set_must_exist(true);
  add.mutable_set_extended_attribute()->set_must_be_new(true);
  EXPECT_ERRNO(run(replace), ENODATA);
  EXPECT_OK(run(add));
  EXPECT_ERRNO(run(add), EEXIST);
  EXPECT_OK(run(replace));
  EXPECT_ERRNO(run(op::set_attribute(file, "user.b", std::string(8 * kKiB, 'v'))), ENOSPC);
  EXPECT_OK(run(op::set_attribute(file, "user.a", std::nullopt)));
  EXPECT_EQ(attribute(file, "user.a"), "none");
}

std::string acl_of(std::initializer_list<std::pair<char, char>> entries) {
  std::string acl{2, 0, 0, 0};
  for (const auto& [tag, rights] : entries) {
    acl += {tag, 0, rights, 0, 42, 0, 0, 0};
  }
  return acl;
}

/// Gives a named user and the group all rights, up to the mask.
std::string full_acl(char owner, char mask, char others) {
  return acl_of(
      {{ACL_USER_OBJ, owner}, {ACL_USER, 7}, {ACL_GROUP_OBJ, 7}, {ACL_MASK, mask}, {ACL_OTHER, others}});
}

TEST_F(Rules, ModeAndAclFollowEachOtherThroughTheMask) {
  ASSERT_OK(run(op::set_attribute(file, kAccessAcl, full_acl(7, 5, 1))));
  EXPECT_EQ(at(file).mode(), S_IFREG | 0751);
  ASSERT_OK(run(op::set_mode(file, 0640)));
  EXPECT_EQ(attribute(file, kAccessAcl), full_acl(6, 4, 0));
}

TEST_F(Rules, AclThatSaysNoMoreThanAModeIsNotKept) {
  ASSERT_OK(run(op::set_attribute(file, kAccessAcl, full_acl(7, 7, 7))));
  const std::string plain = acl_of({{ACL_USER_OBJ, 7}, {ACL_GROUP_OBJ, 4}, {ACL_OTHER, 0}});
  ASSERT_OK(run(op::set_attribute(file, kAccessAcl, plain)));
  EXPECT_EQ(at(file).mode(), S_IFREG | 0740);
  EXPECT_EQ(attribute(file, kAccessAcl), "none");
}

TEST_F(Rules, DefaultAclIsInheritedInPlaceOfTheUmask) {
  ASSERT_OK(run(op::set_attribute(inner, kDefaultAcl, full_acl(7, 7, 5))));
  const InodeId plain = make(inner, "plain", S_IFREG | 0666, 077);
  EXPECT_EQ(at(plain).mode(), S_IFREG | 0664);
  EXPECT_EQ(attribute(plain, kAccessAcl), full_acl(6, 6, 4));
  EXPECT_EQ(attribute(plain, kDefaultAcl), "none");
  const InodeId below = make(inner, "below", S_IFDIR | 0750, 077);
  EXPECT_EQ(attribute(below, kAccessAcl), full_acl(7, 5, 0));
  EXPECT_EQ(attribute(below, kDefaultAcl), full_acl(7, 7, 5));
}

TEST_F(Rules, BadAclIsRefused) {
  EXPECT_ERRNO(run(op::set_attribute(file, kDefaultAcl, full_acl(7, 7, 7))), EACCES);
  EXPECT_ERRNO(run(op::set_attribute(file, kAccessAcl, acl_of({{ACL_USER_OBJ, 7}}))), EINVAL);
  EXPECT_ERRNO(run(op::set_attribute(file, kAccessAcl, full_acl(7, 7, 7).substr(0, 38))), EINVAL);
}

TEST_F(Rules, RandomOperationsKeepTheTreeWhole) {
  std::mt19937 random(1);
  const auto any_inode = [&] {
    return std::next(tree.inodes.begin(), static_cast<int>(random() % tree.inodes.size()))->first;
  };
  const auto any_place = [&] {
    InodeId directory = any_inode();
    while (!S_ISDIR(at(directory).mode())) {
      directory = any_inode();
    }
    return std::pair(directory, std::to_string(random() % 2));
  };
  int applied = 0;
  for (int step = 0; step < 4000 && !HasFailure(); ++step) {
    const auto [parent, name] = any_place();
    const auto [new_parent, new_name] = any_place();
    const bool directory = random() % 2 == 0;
    const auto kind = static_cast<unsigned>(random() % 8);
    if (kind < 3) {
      std::ignore = rename(parent, name, new_parent, new_name, kind);
    } else if (kind < 6 || tree.entries.size() > 30) {
      std::ignore = remove(parent, name, directory);
    } else if (kind == 6) {
      std::ignore = run(op::link(parent, name, any_inode()));
    } else {
      std::ignore = run(op::create(parent, name, InodeId{++last_inode}, directory ? S_IFDIR : S_IFREG));
    }
    if (tree.changing) {
      ++applied;
      check_tree();
    }
  }
  EXPECT_GT(applied, 500);
}

// Quotas and snapshots.

struct QuotaRules : Rules {
  QuotaRules() {
    at(team).set_has_quota(true);
    tree.charged.clear();
  }

  const InodeId team = make_directory(kRoot, "team");
  const QuotaId quota{raw(team)};
};

TEST_F(QuotaRules, InodesAndTheBytesOutsideHolesCountAgainstTheNearestQuota) {
  file = make(make_directory(team, "below"), "file");
  EXPECT_EQ(at(file).quota(), raw(quota));
  ASSERT_OK(run(op::write(file, 1000, 100)));
  ASSERT_OK(run(op::write(file, 1050, 100)));
  EXPECT_EQ(tree.charged[quota], (Amount{.bytes = 150, .inodes = 2}));
  ASSERT_OK(run(op::truncate(file, 1010)));
  EXPECT_EQ(tree.charged[quota], (Amount{.bytes = 10, .inodes = 2}));
  EXPECT_EQ(tree.charged[kVolumeQuota], Amount());
}

TEST_F(QuotaRules, LoneFileTakesItsAmountAlong) {
  ASSERT_OK(run(op::write(file, 0, 100)));
  ASSERT_OK(rename(kRoot, "file", team, "file"));
  EXPECT_EQ(at(file).quota(), raw(quota));
  EXPECT_EQ(tree.charged[quota], (Amount{.bytes = 100, .inodes = 1}));
  EXPECT_EQ(tree.charged[kVolumeQuota], Amount{.inodes = -1});
}

TEST_F(QuotaRules, DirectoriesLinksAndExchangesDoNotCrossButAQuotasOwnDirectoryMoves) {
  const InodeId directory = make_directory(kRoot, "directory");
  make(team, "inside");
  EXPECT_ERRNO(rename(kRoot, "directory", team, "directory"), EXDEV);
  EXPECT_ERRNO(rename(kRoot, "file", team, "inside", RENAME_EXCHANGE), EXDEV);
  EXPECT_ERRNO(run(op::link(team, "link", file)), EXDEV);
  ASSERT_OK(run(op::link(kRoot, "link", file)));
  EXPECT_ERRNO(rename(kRoot, "file", team, "file"), EXDEV);
  EXPECT_OK(rename(kRoot, "team", directory, "team"));
}

TEST_F(Rules, DirectoryWithSnapshotsKeepsTheShelfsNameAndCannotBeRemoved) {
  const std::string shelf(kShelfName);
  const InodeId directory = make_directory(kRoot, "directory");
  make_directory(kRoot, "other");
  make(kRoot, shelf);
  at(directory).set_snapshots(1);
  EXPECT_ERRNO(run(op::create(directory, shelf, kSpare)), EROFS);
  EXPECT_ERRNO(rename(kRoot, shelf, directory, shelf), EROFS);
  EXPECT_ERRNO(remove(kRoot, "directory", true), ENOTEMPTY);
  EXPECT_ERRNO(rename(kRoot, "other", kRoot, "directory"), ENOTEMPTY);
}

TEST_F(Rules, WriteLeavesOnlyTheContentTypeOfWhatWasPublished) {
  proto::Origin& origin = *at(file).mutable_origin();
  origin.set_producer("trainer");
  origin.set_digest("sha256:00");
  origin.set_content_type("text/plain");
  ASSERT_OK(run(op::write(file, 0, 1)));
  EXPECT_EQ(origin.producer() + origin.digest() + origin.content_type(), "text/plain");
}

TEST(Amounts, WantingNoneOfAKindFitsWhereThereIsLessThanNoneAndSumsStopAtTheMost) {
  EXPECT_TRUE((Amount{.inodes = 1}).fits_in({.bytes = -5, .inodes = 1}));
  EXPECT_FALSE((Amount{.bytes = 1}).fits_in({.inodes = 9}));
  EXPECT_EQ(kUnlimited + kUnlimited, kUnlimited);
}

TEST(InodeNumbers, NumberOfThePastIsNeitherAShelfNorABudget) {
  EXPECT_TRUE(is_shelf(shelf_of(kSpare)) && !is_budget_lease(shelf_of(kSpare)));
  EXPECT_TRUE(is_budget_lease(budget_lease(kVolumeQuota)) && !is_shelf(budget_lease(kVolumeQuota)));
  for (const std::uint64_t bit : {kShelfBit, kBudgetBit}) {
    EXPECT_FALSE(is_shelf(InodeId{kPastBit | bit}) || is_budget_lease(InodeId{kPastBit | bit}));
  }
}

}  // namespace
}  // namespace hither::fs
