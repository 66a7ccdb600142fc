// The host of an export on a real folder, with a client that the test plays.

#include <fcntl.h>

#include <filesystem>

#include "chunk/range_name.h"
#include "net/file_payload.h"
#include "server/coordination.h"
#include "server/exported/export_host.h"
#include "server/exported/range_reads.h"
#include "support/temp_folder.h"

namespace hither::server {
namespace {

namespace stdfs = std::filesystem;

struct ExportHosting : testing::Test {
  void SetUp() override {
    stdfs::create_directories(inside + "/a/b");
    stdfs::create_directory(inside + "/c");
    folder.emplace(must(Folder::open(inside)));
    restart();
  }

  void restart() {
    host.reset();
    host = must(ExportHost::open(
        {.metadata = *store, .folder = *folder, .spool = spool},
        {.exported = {.folder = inside, .work_folder = temp.path()}, .warden = warden}, now));
    ann.link = std::make_shared<Recorder>();
    ann.link->identity = {.client = ann.name, .folder = ann.folder};
    proto::OpenSession request;
    request.set_secret(ann.name);
    ann.opened =
        must(ann.reply<proto::SessionOpened>(send(net::make_frame(proto::VERB_OPEN_SESSION, request))));
  }

  std::uint64_t send(net::Frame frame) {
    frame.request_id = ++requests;
    host->begin_group(now);
    host->catch_up();
    host->handle(ann.link, std::move(frame));
    must(host->finish_group());
    return requests;
  }

  /// Answers the recalls that there are first.
  proto::Grant acquire(const proto::Want& wanted) {
    const std::uint64_t request = send(acquisition({wanted}));
    const std::vector<proto::Lowering> recalled = ann.take_recalls();
    proto::Release release;
    release.mutable_leases()->Add(recalled.begin(), recalled.end());
    send(net::make_frame(proto::VERB_RELEASE, release));
    return must(ann.reply(request));
  }

  /// Leaves Ann with exclusive leases on all of it. Returns the inodes by name.
  std::map<std::string, InodeId> list_all() {
    proto::Want all = want(kRoot, LEASE_EXCLUSIVE);
    all.set_list_from(0);
    const proto::Grant grant = acquire(all);
    std::map<std::string, InodeId> inodes;
    for (const proto::Lease& lease : grant.leases()) {
      inodes[lease.record().name()] = InodeId{lease.inode()};
    }
    return inodes;
  }

  std::pair<InodeId, std::string> place_of(InodeId directory) {
    const proto::Inode record = lease_in(acquire(want(directory)), directory).record();
    return {InodeId{record.parent()}, record.name()};
  }

  Result<proto::Committed> commit(const proto::Operation& operation) {
    return ann.reply<proto::Committed>(send(ann.batch({operation})));
  }

  std::shared_ptr<Warden> warden = std::make_shared<Warden>();
  TempFolder temp;
  std::string inside = temp.path("exported");
  std::optional<Folder> folder;
  std::unique_ptr<kv::Store> store = kv::make_memory_store();
  Spool spool{temp.path()};
  std::unique_ptr<ExportHost> host;
  Instant now{1h};
  std::uint64_t requests = 0;
  Actor ann{.name = "ann"};
};

TEST_F(ExportHosting, ADirectorysRecordNamesItsPlaceWhoeverMovesIt) {
  using Place = std::pair<InodeId, std::string>;
  auto inodes = list_all();
  const InodeId moved = inodes.at("b");
  EXPECT_EQ(place_of(kRoot), Place(kRoot, ""));
  EXPECT_EQ(place_of(moved), Place(inodes["a"], "b"));
  must(commit(op::rename(inodes["a"], "b", moved, inodes["c"], "by-client")));
  EXPECT_EQ(place_of(moved), Place(inodes["c"], "by-client"));
  stdfs::rename(inside + "/c/by-client", inside + "/direct");
  EXPECT_EQ(place_of(moved), Place(kRoot, "direct"));
  restart();
  send(net::make_frame(proto::VERB_RECOVERED, proto::Recovered()));
  EXPECT_EQ(place_of(moved), Place(kRoot, "direct"));
}

TEST_F(ExportHosting, NoNameInAnOperationLeadsOutside) {
  stdfs::create_directory_symlink("..", inside + "/up");
  const std::string secret = temp.path("secret");
  must(replace_file(secret, "text"));
  stdfs::create_symlink(secret, inside + "/link");
  const stdfs::perms mode = stdfs::status(secret).permissions();
  auto inodes = list_all();
  for (const proto::Operation& operation :
       {op::create(kRoot, "../made", ann.new_inode()), op::create(kRoot, "up/made", ann.new_inode()),
        op::create(kRoot, temp.path("made"), ann.new_inode()),
        op::create(inodes.at("up"), "made", ann.new_inode()),
        op::rename(kRoot, "c", inodes.at("c"), kRoot, "../made"),
        op::link(kRoot, "../made", inodes.at("link")), op::remove(kRoot, "../secret", inodes.at("link")),
        op::set_mode(inodes.at("link"), 0777), op::truncate(inodes.at("link"), 0)}) {
    // Some end as conflicts. Others are refused, and must not put the rest out of order.
    if (const Result<proto::Committed> committed = commit(operation); !committed) {
      EXPECT_NE(committed.error().code, ECANCELED);
      EXPECT_NE(committed.error().code, kWaiting);
      --ann.batches;
    }
    EXPECT_FALSE(stdfs::exists(stdfs::symlink_status(temp.path("made"))));
    EXPECT_EQ(must(read_file(secret)), "text");
    EXPECT_EQ(stdfs::status(secret).permissions(), mode);
  }
  EXPECT_ERRNO(host->open_to_read({}, inodes.at("link")), ESTALE);
}

struct ConfinedExport : ExportHosting {
  void SetUp() override {
    ExportHosting::SetUp();
    for (const char* path : {"/a/b/mine", "/a/key.pem", "/c/theirs"}) {
      must(replace_file(inside + path, "text"));
    }
    inodes = list_all();
    send(net::make_frame(proto::VERB_END_SESSION));
    warden->replace({.rules = {{.paths = {"*.pem"}}}});
    ann = {.name = "confined", .folder = "/a"};
    restart();
  }

  std::map<std::string, InodeId> inodes;
};

TEST_F(ConfinedExport, NoGrantRangeOrChangeReachesWhatIsOutsideOrDenied) {
  const std::map<std::string, InodeId> seen{{"", kRoot}, {"b", inodes.at("b")}, {"mine", inodes.at("mine")}};
  EXPECT_EQ(list_all(), seen);
  must(host->open_to_read(ann.link->identity, inodes.at("mine")));
  for (const char* name : {"theirs", "key.pem"}) {
    EXPECT_EQ(acquire(want(inodes.at(name))).leases_size(), 0);
    EXPECT_ERRNO(host->open_to_read(ann.link->identity, inodes.at(name)), EACCES);
  }
  restart();
  for (const proto::Operation& operation :
       {op::truncate(inodes.at("theirs"), 0), op::link(kRoot, "new", inodes.at("theirs")),
        op::rename(kRoot, "key.pem", inodes.at("key.pem"), kRoot, "new"),
        op::create(inodes.at("c"), "new", ann.new_inode())}) {
    EXPECT_ERRNO(commit(operation), EACCES);
    --ann.batches;
  }
  EXPECT_EQ(must(read_file(inside + "/c/theirs")), "text");
  EXPECT_FALSE(stdfs::exists(inside + "/a/new") || stdfs::exists(inside + "/c/new"));
}

TEST_F(ConfinedExport, AFolderThatIsMovedOutDirectlyLeavesHerReach) {
  proto::Want all = want(kRoot);
  all.set_list_from(0);
  acquire(all);
  must(host->open_to_read(ann.link->identity, inodes.at("mine")));
  stdfs::rename(inside + "/a/b", inside + "/c/b");
  proto::Command finding;
  finding.mutable_place()->set_path("c/b/mine");
  finding.mutable_describe();
  bool is_found = false;
  host->run(finding, this, [&](const Result<proto::Outcome>& outcome) { is_found = outcome.has_value(); });
  send(net::make_frame(proto::VERB_HEARTBEAT));
  ASSERT_TRUE(is_found);
  EXPECT_ERRNO(host->open_to_read(ann.link->identity, inodes.at("mine")), EACCES);
}

TEST_F(ConfinedExport, AConflictCopyOfARemovedFolderStaysInHerFolder) {
  stdfs::remove_all(inside + "/a/b");
  restart();
  EXPECT_EQ(must(commit(op::create(inodes.at("b"), "new", ann.new_inode()))).conflicts_size(), 1);
  const auto is_copy = [](const auto& one) {
    return one.path().filename().string().starts_with("new.conflict-");
  };
  EXPECT_EQ(std::ranges::count_if(stdfs::directory_iterator(inside + "/a"), is_copy), 1);
}

struct Carrier final : Recorder, net::FileCarrier {
  void send(net::Frame /*frame*/) override { ADD_FAILURE() << "the bytes were copied"; }
  [[nodiscard]] bool carries_files() const override { return true; }
  void send_parts(net::Frame frame, std::vector<net::PayloadPart> given) override {
    got = must(net::parse<proto::GotChunks>(frame));
    parts = std::move(given);
  }

  proto::GotChunks got;
  std::vector<net::PayloadPart> parts;
};

TEST_F(ExportHosting, WholeRangesGoUnreadAndShortenedOnesAsTheyAre) {
  must(replace_file(inside + "/whole", std::string(kMiB, 'w')));
  must(replace_file(inside + "/shrunk", "rest"));
  auto inodes = list_all();
  proto::GetChunks request;
  for (const InodeId file : {inodes.at("whole"), inodes.at("c"), inodes.at("shrunk")}) {
    proto::FrameRun& run = *request.add_runs();
    run.set_digest(std::string(chunk::RangeName{.inode = raw(file)}.digest().view()));
    run.set_plain_length(kMiB);
    run.set_count(2);
  }
  Carrier carrier;
  must(send_ranges(carrier, net::make_frame(proto::VERB_GET_CHUNKS, request),
                   [&](InodeId file) { return host->open_to_read({}, file); }));
  EXPECT_EQ(std::vector(carrier.got.lengths().begin(), carrier.got.lengths().end()),
            (std::vector<std::uint32_t>{2 * chunk::kFrameSize, 0, 4}));
  EXPECT_EQ(carrier.got.failures(0), ESTALE);
  ASSERT_EQ(carrier.parts.size(), 2U);
  EXPECT_TRUE(std::holds_alternative<net::FileRange>(carrier.parts[0]));
  EXPECT_EQ(std::get<std::string>(carrier.parts[1]), "rest");
}

}  // namespace
}  // namespace hither::server
