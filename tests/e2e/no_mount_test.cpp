// ls, stat, get, put and the SDK's example, which need no FUSE.
#include <gmock/gmock.h>
#include <sys/syscall.h>

#include <csignal>

#include "e2e/fixtures.h"
#include "e2e/json_fields.h"
#include "e2e/refusal.h"
#include "e2e/stored_files.h"

namespace hither::e2e {
namespace {

using testing::ContainsRegex;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::Not;

struct NoMount : EndToEnd {
  void SetUp() override { new_client().join(start_server({"--lease-time", "6s"}).invite()); }

  Command hither(const Words& words) { return client().command(words); }
  std::string fetch(const std::string& place) { return must_run(hither({"get", place, "-"})); }

  Command putting(std::string_view bytes, const std::string& place, const Words& flags = {}) {
    const Path file = local / numbered("file", ++files);
    put(file, bytes);
    return hither(Words{"put", file.text(), place} + flags);
  }

  std::vector<Path> journal_files() { return files_below(client().state() / "hither/journals"); }

  Path local = local_folder("local");
  int files = 0;
};

TEST_F(NoMount, ATreeComesBackAsItWentAndGoingAgainChangesNothing) {
  const Path tree = local / "tree";
  make_folder(tree);
  make_folder(tree / "empty", 0700);
  make_folder(tree / "inner");
  put(tree / "inner/large", random_bytes(9 * kMiB));
  put(tree / "inner/nothing", "");
  put(tree / "odd \xff\n", "odd");
  must(sys(chmod(tree / "inner/nothing", 0751)));
  must(sys(symlink("/nowhere", tree / "pointer")));
  set_times(tree / "inner/large", {.tv_sec = 1000, .tv_nsec = 7});

  const Command upload = hither({"put", tree.text(), "far:/deep/copy", "--json"});
  EXPECT_EQ(field_of(upload, "files"), "3");
  EXPECT_LT(std::stoull(field_of(upload, "uploaded_bytes")), kKiB);
  EXPECT_EQ(must_run(hither({"ls", "far:/deep/copy", "-R"})),
            "empty\ninner\ninner/large\ninner/nothing\n" + printable("odd \xff\n") + "\npointer\n");
  EXPECT_THAT(must_run(hither({"ls", "-l", "far:/deep/copy/inner/nothing"})),
              ContainsRegex("^-rwxr-x--x  0  .*  nothing\n$"));

  EXPECT_EQ(run(hither({"get", "-r", "far:/deep/copy", (local / "back").text()})).errors, "");
  EXPECT_EQ(describe_tree(local / "back"), describe_tree(tree));
  EXPECT_EQ(stat_of(local / "back/inner/large").st_mtim.tv_nsec, 7);
  must_run(hither({"get", "far:/deep/copy", (local / "into/").text()}));
  EXPECT_EQ(describe_tree(local / "into/copy"), describe_tree(tree));
  must_run(hither({"put", tree.text() + "/", "far:/content/"}));
  must_run(hither({"get", "far:/content/", (local / "content/").text()}));
  EXPECT_EQ(describe_tree(local / "content"), describe_tree(tree));
  must_run(hither({"get", "far:/deep/copy/inner/nothing", local.text()}));
  EXPECT_TRUE(exists(local / "nothing"));
  EXPECT_THAT(journal_files(), IsEmpty());
}

TEST_F(NoMount, ATreeOfManyPartsIsPublishedOnce) {
  make_folder(local / "tree");
  for (int number = 0; number < 4200; ++number) {
    put(local / numbered("tree/", number), std::to_string(number));
  }
  const Command upload =
      hither({"put", (local / "tree").text(), "far:/", "--if-absent", "--request-id", "job", "--json"});
  expect_refusal(hither({"put", (local / "tree").text(), "far:/", "--if-absent"}), "--request-id");
  must_run(server().command({"quota", "set", "default", "--inodes", "4100"}));
  expect_refusal(upload, "the first 4096 of 4201 entries are published");
  must_run(server().command({"quota", "set", "default", "--inodes", "none"}));
  EXPECT_EQ(field_of(upload, "repeated"), "false");
  EXPECT_EQ(field_of(upload, "repeated"), "true");
  must_run(hither({"get", "far:/tree", (local / "back").text()}));
  EXPECT_EQ(describe_tree(local / "back"), describe_tree(local / "tree"));
}

TEST_F(NoMount, StatShowsTheOrigin) {
  must_run(putting("abc", "far:/model.bin", {"--producer", "trainer 7", "--content-type", "x/model"}));
  const std::string shown = must_run(hither({"stat", "far:/model.bin"}));
  EXPECT_THAT(shown, HasSubstr("trainer 7"));
  EXPECT_THAT(shown, HasSubstr("x/model"));
  EXPECT_THAT(shown, HasSubstr("sha256:ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"));

  Command piping = hither({"put", "-", "far:/piped.json"});
  piping.words = Words{"sh", "-c", R"(printf '{}' | "$@")", "sh"} + piping.words;
  must_run(piping);
  EXPECT_EQ(fetch("far:/piped.json"), "{}");
  EXPECT_EQ(field_of(hither({"stat", "far:/piped.json", "--json"}), "content_type"), "application/json");
}

TEST_F(NoMount, ConditionsAndRequestIdsHold) {
  const Words once{"--if-absent", "--request-id", "first", "--json"};
  const std::string generation = field_of(putting("one", "far:/file", once), "generation");
  expect_sentence(putting("two", "far:/file", {"--if-absent"}), "already exists");
  must_run(putting("two", "far:/file", {"--if-generation", generation}));
  expect_sentence(putting("three", "far:/file", {"--if-generation", generation}), "generation");

  server().stop();
  server().start();
  EXPECT_EQ(field_of(putting("one", "far:/file", once), "generation"), generation);
  expect_sentence(putting("other", "far:/file", once), "request id");
  EXPECT_EQ(fetch("far:/file"), "two");
}

TEST_F(NoMount, AFailedPublishLeavesNothingBehindForGood) {
  expect_sentence(putting(random_bytes(3 * kMiB), "far:/new/file", {"--if-generation", "0"}),
                  "nothing was published");
  EXPECT_EQ(must_run(hither({"ls", "far:/"})), "");
  must_run(server().command({"gc", "--grace", "0s"}));
  EXPECT_EQ(field_of(server().command({"volume", "list", "--json"}), "stored_bytes"), "0");
}

TEST_F(NoMount, AMountAndTheCommandsSeeEachOthersWrites) {
  REQUIRE_FUSE();
  const Path root = mount_client().root();
  put(root / "file", "not synced");
  EXPECT_EQ(field_of(hither({"ls", "far:/", "--json"}), "size"), "10");
  EXPECT_EQ(fetch("far:/file"), "not synced");
  must_run(putting("published", "far:/file"));
  EXPECT_EQ(get(root / "file"), "published");
  put(root / "file", "changed");
  EXPECT_THAT(must_run(hither({"stat", "far:/file"})), Not(HasSubstr("digest")));
}

TEST_F(NoMount, AGetThatIsStoppedEndsItsSession) {
  must_run(putting(random_bytes(2 * kMiB), "far:/file"));
  must(sys(mkfifo(local / "pipe", 0600)));
  const Descriptor unread = must_open(local / "pipe", O_RDWR);
  Process getting(hither({"get", "far:/file", "-"}), unread, must_open(local / "errors", O_WRONLY | O_CREAT));
  char first = 0;
  must(sys(read(unread.get(), &first, 1)));
  getting.await_blocked_in(SYS_write);
  EXPECT_THAT(journal_files(), Not(IsEmpty()));
  EXPECT_THAT(must_run(hither({"status"})), Not(HasSubstr("may have left unsent work")));
  getting.signal(SIGHUP);
  EXPECT_EQ(getting.wait(), 1);
  EXPECT_EQ(get(local / "errors"), "hither: interrupted\n");
  EXPECT_THAT(journal_files(), IsEmpty());
}

TEST_F(NoMount, GetToADescriptorsNameAppendsLikeAnyOutput) {
  must_run(putting("text;", "far:/file"));
  put(local / "log", "earlier;");
  const Descriptor log = must_open(local / "log", O_WRONLY | O_APPEND);
  for (const char* name : {"/dev/stdout", "/dev/stderr", "/dev/fd/1"}) {
    EXPECT_EQ(Process(hither({"get", "far:/file", name}), log, log).wait(), 0);
  }
  EXPECT_EQ(get(local / "log"), "earlier;text;text;text;");
}

TEST_F(NoMount, GetLeavesADeadMountsWorkToTheNextMount) {
  REQUIRE_FUSE();
  must_run(putting("published", "far:/file"));
  client().mount();
  put(client().root() / "draft", "sent");
  client().sync();
  server().signal(SIGSTOP);
  put(client().root() / "draft", "unsent");
  client().kill();
  server().kill();
  server().start();
  EXPECT_EQ(fetch("far:/file"), "published");
  if (geteuid() == 0) {  // Others see the mounts of all the tests that are running.
    EXPECT_THAT(must_run(hither({"status"})), HasSubstr("may have left unsent work"));
  }
  client().mount();
  EXPECT_EQ(fetch("far:/draft"), "unsent");
}

TEST_F(NoMount, AWatchEndsWithItsReader) {
  Command watching = hither({"watch", "far:/"});
  watching.words = Words{"bash", "-o", "pipefail", "-c", R"("$@" | head -n 1)", "bash"} + watching.words;
  EXPECT_THAT(must_run(watching), testing::StartsWith("ready"));
}

TEST_F(NoMount, BadInputIsOneSentenceAndChangesNothing) {
  must_run(putting("text", "far:/folder/file"));
  const Names before = names_in(local);
  for (const char* verb : {"ls", "stat", "get"}) {
    expect_sentence(hither({verb, "far:/missing"}), "there is no /missing");
    expect_refusal(hither({verb, "unknown:/"}), "hither join");
    expect_refusal(hither({verb, "/folder"}), "NAME:/", 2);
  }
  expect_refusal(hither({"get", "far:/folder", "-"}), "is a folder");
  expect_refusal(hither({"get", "far:/folder/file", (local / "missing/file").text()}), "cannot write");
  expect_refusal(hither({"get", "far:/folder/file", "/dev/full"}), "No space");
  expect_refusal(hither({"put", (local / "missing").text(), "far:/new"}), "cannot read");
  expect_refusal(hither({"put", local.text(), "far:/folder/file"}), "not a folder");
  expect_refusal(hither({"put", "-", "far:/folder"}), "is a folder");
  EXPECT_EQ(names_in(local), before);
  EXPECT_EQ(must_run(hither({"ls", "-R", "far:"})), "folder\nfolder/file\n");
  server().stop();
  expect_refusal(hither({"ls", "far:/"}), server().address());
}

TEST_F(NoMount, TheExampleOfTheSdkRuns) {
  const Command example{.words = {HITHER_EXAMPLE, Client::kProfile, "/run"},
                        .environment = hither({}).environment};
  EXPECT_EQ(must_run(example),
            "heard of step-1.json\n"
            "step-1.json: 13 bytes of application/json from trainer\n"
            "step-1.json has the loss 9.99\n"
            ".snapshots/good/step-1.json has the loss 0.25\n");
}

}  // namespace
}  // namespace hither::e2e
