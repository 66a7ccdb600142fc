// Several users on one mount, and one person with two ids. All of it needs root.
#include <sys/xattr.h>

#include "e2e/fixtures.h"

namespace hither::e2e {
namespace {

constexpr uid_t kAlice = 501;
constexpr uid_t kBob = 1000;
constexpr gid_t kTeam = 2000;

void give(const Path& path, uid_t user, gid_t group, mode_t mode) {
  must(sys(chown(path, user, group)));
  must(sys(chmod(path, mode)));
}

void set_acl(const Path& path, const std::string& entries) {
  must_run({.words = {"setfacl", "-m", entries, path.text()}});
}

class Permissions : public OneMount {
 protected:
  void SetUp() override {
    REQUIRE_ROOT();
    set_up({.flags = {"--allow-other"}});
  }

  Path new_file(const char* name, uid_t user, gid_t group, mode_t mode) {
    put(root_ / name, "text");
    give(root_ / name, user, group, mode);
    return root_ / name;
  }

  Path new_folder(const char* name, uid_t user, gid_t group, mode_t mode) {
    make_folder(root_ / name);
    give(root_ / name, user, group, mode);
    return root_ / name;
  }
};

TEST_F(Permissions, WithoutAllowOtherNobodyElseGetsIn) {
  const Path closed = mount_client().root();
  as_user(kAlice, [&] {
    EXPECT_ERRNO(try_open(closed, O_RDONLY), EACCES);
    EXPECT_OK(try_open(root_, O_RDONLY));
  });
}

TEST_F(Permissions, ModesDecideWhoReadsWritesAndSearches) {
  const Path file = new_file("file", kAlice, kAlice, 0604);
  const Path folder = new_folder("folder", kAlice, kAlice, 0700);
  as_user(kAlice, [&] {
    EXPECT_OK(try_open(file, O_RDWR));
    put(folder / "inner", "");
  });
  EXPECT_EQ(stat_of(folder / "inner").st_uid, kAlice);
  as_user(kBob, [&] {
    EXPECT_OK(try_open(file, O_RDONLY));
    EXPECT_ERRNO(try_open(file, O_WRONLY), EACCES);
    EXPECT_ERRNO(sys(truncate(file, 0)), EACCES);
    EXPECT_ERRNO(sys(unlink(file)), EACCES);
    EXPECT_ERRNO(try_open(folder / "inner", O_RDONLY), EACCES);
  });
}

TEST_F(Permissions, OnlyTheOwnerChangesModeAndTimesAndOnlyRootTheOwner) {
  const Path file = new_file("file", kAlice, kAlice, 0666);
  as_user(kBob, [&] {
    const std::array<timespec, 2> times{};
    EXPECT_ERRNO(sys(chmod(file, 0777)), EPERM);
    EXPECT_ERRNO(sys(utimensat(AT_FDCWD, file, times.data(), 0)), EPERM);
    EXPECT_OK(sys(utimensat(AT_FDCWD, file, nullptr, 0)));
  });
  as_user(kAlice, [&] { EXPECT_ERRNO(sys(chown(file, kBob, kAlice)), EPERM); });
}

TEST_F(Permissions, InAStickyFolderOnlyTheOwnerRemovesOrRenames) {
  const Path folder = new_folder("folder", 0, 0, 01777);
  const Path file = new_file("folder/file", kAlice, kAlice, 0666);
  as_user(kBob, [&] {
    put(folder / "own", "");
    EXPECT_ERRNO(sys(unlink(file)), EPERM);
    EXPECT_ERRNO(sys(rename(file, folder / "taken")), EPERM);
    EXPECT_ERRNO(sys(rename(folder / "own", file)), EPERM);
  });
  as_user(kAlice, [&] { EXPECT_OK(sys(unlink(file))); });
}

TEST_F(Permissions, AChangeByAUserClearsSetuidAndSetgid) {
  const std::vector<std::function<void(const Path&)>> changes{
      [](const Path& path) { write_once(must_open(path, O_WRONLY), "x"); },
      [](const Path& path) { write_once(must_open(path, O_WRONLY | O_APPEND), "x"); },
      [](const Path& path) { must(sys(truncate(path, 1))); },
      [](const Path& path) { must_open(path, O_WRONLY | O_TRUNC); },
      [](const Path& path) { must(sys(fallocate(must_open(path, O_WRONLY).get(), 0, 0, 100))); },
  };
  for (std::size_t index = 0; index < changes.size(); ++index) {
    const Path file = new_file("file", kAlice, kAlice, 06777);
    changes[index](file);
    EXPECT_EQ(permissions_of(file), 06777U) << "by root, change " << index;
    as_user(kBob, [&] { changes[index](file); });
    EXPECT_EQ(permissions_of(file), 0777U) << "change " << index;
  }
}

TEST_F(Permissions, ChownClearsSetuidAndSetgidOfAFileButNotOfAFolder) {
  const Path file = new_file("file", 0, 0, 06755);
  const Path folder = new_folder("folder", 0, 0, 06755);
  must(sys(chown(file, kAlice, kAlice)));
  must(sys(chown(folder, kAlice, kAlice)));
  EXPECT_EQ(permissions_of(file), 0755U);
  EXPECT_EQ(permissions_of(folder), 06755U);
}

TEST_F(Permissions, ASetgidFolderHandsDownItsGroup) {
  const Path folder = new_folder("folder", 0, kTeam, 02777);
  as_user(kAlice, [&] {
    put(folder / "file", "");
    make_folder(folder / "inner");
    must(sys(chmod(folder / "file", 02755)));
  });
  EXPECT_EQ(stat_of(folder / "file").st_gid, kTeam);
  EXPECT_EQ(permissions_of(folder / "file"), 0755U) << "she is not in the group";
  EXPECT_EQ(stat_of(folder / "inner").st_gid, kTeam);
  EXPECT_EQ(permissions_of(folder / "inner"), 02755U);
}

TEST_F(Permissions, SupplementaryGroupsCount) {
  const Path shared = new_file("shared", 0, kTeam, 0660);
  const Path own = new_file("own", kAlice, kAlice, 0600);
  as_user(kAlice, [&] {
    EXPECT_ERRNO(try_open(shared, O_RDONLY), EACCES);
    EXPECT_ERRNO(sys(chown(own, kAlice, kTeam)), EPERM);
  });
  const auto as_member = [&] {
    EXPECT_OK(try_open(shared, O_RDWR));
    EXPECT_OK(sys(chown(own, kAlice, kTeam)));
  };
  as_user(kAlice, as_member, {kTeam});
}

TEST_F(Permissions, AnAclGrantsAccessAndChmodMasksIt) {
  const Path file = new_file("file", 0, 0, 0600);
  set_acl(file, "u:501:rw");
  EXPECT_EQ(permissions_of(file), 0660U);
  client().remount();
  as_user(kAlice, [&] { EXPECT_OK(try_open(file, O_RDWR)); });
  as_user(kBob, [&] { EXPECT_ERRNO(try_open(file, O_RDONLY), EACCES); });
  must(sys(chmod(file, 0640)));
  as_user(kAlice, [&] {
    EXPECT_OK(try_open(file, O_RDONLY));
    EXPECT_ERRNO(try_open(file, O_WRONLY), EACCES);
  });
}

TEST_F(Permissions, ADefaultAclIsInheritedInPlaceOfTheUmask) {
  const Path folder = new_folder("folder", 0, 0, 0755);
  set_acl(folder, "d:u::rwx,d:u:501:rwx,d:g::-,d:o::-");
  make_folder(folder / "inner", 0777);
  must_open(folder / "inner/file", O_WRONLY | O_CREAT, 0666);
  EXPECT_EQ(permissions_of(folder / "inner"), 0770U);
  EXPECT_EQ(permissions_of(folder / "inner/file"), 0660U);
  EXPECT_ERRNO(get_xattr(folder / "inner/file", "system.posix_acl_default"), ENODATA);
  client().remount();
  as_user(kAlice, [&] { EXPECT_OK(try_open(folder / "inner/file", O_RDWR)); });
  as_user(kBob, [&] { EXPECT_ERRNO(try_open(folder / "inner", O_RDONLY), EACCES); });
}

TEST_F(Permissions, TrustedAttributesAreHiddenFromUsers) {
  const Path file = new_file("file", kAlice, kAlice, 0644);
  must(set_xattr(file, "trusted.note", "text"));
  as_user(kAlice, [&] {
    EXPECT_ERRNO(get_xattr(file, "trusted.note"), ENODATA);
    EXPECT_ERRNO(set_xattr(file, "trusted.note", ""), EPERM);
    std::string list(1000, '\0');
    must(sys(listxattr(file, list.data(), list.size())));
    EXPECT_FALSE(list.contains("trusted.note"));
  });
}

TEST_F(Permissions, AChmodOnAnotherMountShutsAUserOutAtOnce) {
  const Path file = new_file("file", 0, 0, 0644);
  const Path other = mount_client().root();
  as_user(kAlice, [&] { EXPECT_EQ(get(file), "text"); });
  must(sys(chmod(other / "file", 0600)));
  as_user(kAlice, [&] { EXPECT_ERRNO(try_open(file, O_RDONLY), EACCES); });
}

class Ids : public WithFuse {
 protected:
  void SetUp() override {
    REQUIRE_ROOT();
    WithFuse::SetUp();
  }

  Path mount_as(uid_t user, const Words& flags = {}) {
    Client& made = new_client(user);
    made.join(server().invite());
    made.mount({.flags = flags});
    return made.root();
  }

  static void expect_owner(const Path& path, uid_t owner) {
    EXPECT_EQ(stat_of(path).st_uid, owner) << path.text();
    EXPECT_EQ(stat_of(path).st_gid, owner) << path.text();
  }
};

TEST_F(Ids, OnePersonsFilesAreTheirsUnderEitherId) {
  start_server();
  const Path laptop = mount_as(kAlice);
  const Path machine = mount_as(kBob);
  as_user(kAlice, [&] { write_once(must_open(laptop / "first", O_WRONLY | O_CREAT, 0600), "private"); });
  as_user(kBob, [&] {
    expect_owner(machine, kBob);
    expect_owner(machine / "first", kBob);
    EXPECT_EQ(get(machine / "first"), "private");
    put(machine / "second", "");
  });
  as_user(kAlice, [&] { expect_owner(laptop / "second", kAlice); });
}

TEST_F(Ids, RawMountsAndRootsShowTheNumbersAsStored) {
  start_server();
  const Path mapped = mount_as(kAlice, {"--ids", "map"});
  const Path raw = mount_as(kBob, {"--ids", "raw"});
  const Path roots = mount_client().root();
  as_user(kAlice, [&] { put(mapped / "hers", ""); });
  put(roots / "others", "");
  give(roots / "others", 77, 77, 0644);

  expect_owner(roots / "hers", kAlice);
  as_user(kBob, [&] { expect_owner(raw / "hers", kAlice); });
  as_user(kAlice, [&] { expect_owner(mapped / "others", 77); });
}

}  // namespace
}  // namespace hither::e2e
