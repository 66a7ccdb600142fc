#include <gmock/gmock.h>

#include <filesystem>

#include "server/admin.h"
#include "server/server.h"
#include "support/expect.h"
#include "support/temp_folder.h"

namespace hither::server {
namespace {

using testing::ElementsAre;

struct ServerFolder : testing::Test {
  Result<std::unique_ptr<Server>> start(const StoreChoice& stores = {}) const {
    return Server::start({.data_folder = data, .stores = stores});
  }

  TempFolder folder;
  std::string data = folder.path("data");
};

TEST_F(ServerFolder, SecondServerIsRefusedAndDisturbsNothing) {
  auto first = must(start());
  EXPECT_ERRNO(start(), EWOULDBLOCK);
  EXPECT_OK(connect_admin(data));
  first.reset();
  EXPECT_ERRNO(connect_admin(data), ECONNREFUSED);
  EXPECT_OK(start());
}

TEST_F(ServerFolder, UnrelatedFilesAreLeftAlone) {
  ASSERT_OK(make_folders(data + "/lost+found"));
  ASSERT_OK(replace_file(data + "/thesis", "mine"));
  EXPECT_ERRNO(start(), ENOTEMPTY);
  EXPECT_THAT(must(list_folder(data)), ElementsAre("lost+found", "thesis"));
  std::filesystem::remove(data + "/thesis");
  EXPECT_OK(start());
}

TEST_F(ServerFolder, NewerOrDamagedFormatIsRefused) {
  ASSERT_OK(start());
  ASSERT_OK(replace_file(data + "/format", "hither server folder 2\n"));
  EXPECT_ERRNO(start(), ENOTSUP);
  ASSERT_OK(replace_file(data + "/format", ""));
  EXPECT_ERRNO(start(), ENOTEMPTY);
}

TEST_F(ServerFolder, LostPartIsNeverMadeAnew) {
  ASSERT_OK(start());
  for (const auto& [part, code] : {std::pair{"/authority.pem", ENOKEY},
                                   {"/format", ENOTEMPTY},
                                   {"/volumes/default/metadata.sqlite", ENOENT},
                                   {"/volumes/default/objects", ENOENT}}) {
    std::filesystem::rename(data + part, folder.path("aside"));
    EXPECT_ERRNO(start(), code) << part;
    ASSERT_FALSE(std::filesystem::exists(data + part));
    std::filesystem::rename(folder.path("aside"), data + part);
  }
  EXPECT_OK(start());
}

TEST_F(ServerFolder, CreationThatWasCutShortIsFinished) {
  ASSERT_OK(start());
  ASSERT_OK(make_folders(data + "/volumes/half"));
  EXPECT_EQ(must(must(start())->list_volumes()).back().name(), "half");
}

TEST_F(ServerFolder, EncryptedCreationThatWasCutShortIsFinishedEncrypted) {
  ASSERT_OK(must(start())->create_volume("vault", {.encrypt = true}));
  std::filesystem::remove_all(data + "/volumes/vault");
  ASSERT_OK(make_folders(data + "/volumes/vault"));
  EXPECT_TRUE(must(must(start())->list_volumes()).back().encrypted());
}

TEST_F(ServerFolder, ObjectsFolderIsRememberedAndMayMove) {
  ASSERT_OK(start({.objects_folder = folder.path("first")}));
  EXPECT_ERRNO(start({.objects_folder = folder.path("second")}), ENOENT);
  EXPECT_OK(start());
  std::filesystem::rename(folder.path("first"), folder.path("second"));
  EXPECT_ERRNO(start(), ENOENT);
  EXPECT_OK(start({.objects_folder = folder.path("second")}));
  EXPECT_OK(start());
}

TEST_F(ServerFolder, StoresDoNotSwitchBetweenDiskAndMemory) {
  const StoreChoice memory{.metadata_in_memory = true, .objects_in_memory = true};
  ASSERT_OK(start(memory));
  EXPECT_ERRNO(start(), EINVAL);
  EXPECT_OK(start(memory));
  data = folder.path("on-disk");
  ASSERT_OK(start());
  EXPECT_ERRNO(start({.objects_in_memory = true}), EINVAL);
}

TEST_F(ServerFolder, AdminSocketMakesAndChangesVolumesThatLast) {
  auto server = must(start());
  proto::AdminRequest request;
  request.mutable_create_volume()->set_volume("../up");
  EXPECT_ERRNO(ask_admin(data, request), EINVAL);
  request.mutable_create_volume()->set_volume("photos");
  EXPECT_OK(ask_admin(data, request));
  EXPECT_ERRNO(ask_admin(data, request), EEXIST);
  request.mutable_set_volume()->set_volume("films");
  EXPECT_ERRNO(ask_admin(data, request), ENOENT);
  request.mutable_set_volume()->set_volume("photos");
  request.mutable_set_volume()->set_compression(std::to_underlying(chunk::Compression::kSnappy));
  EXPECT_OK(ask_admin(data, request));

  server.reset();
  server = must(start());
  request.set_list_volumes(true);
  const proto::AdminReply reply = must(ask_admin(data, request));
  ASSERT_EQ(reply.volumes_size(), 2);
  EXPECT_EQ(reply.volumes(1).name(), "photos");
  EXPECT_EQ(reply.volumes(1).compression(), std::to_underlying(chunk::Compression::kSnappy));
}

Result<void> go_on(std::string_view /*activity*/) { return {}; }

TEST_F(ServerFolder, RetirementLastsAndAPurgeDeletesTheStores) {
  ASSERT_OK(must(start())->retire_volume("default", /*purge=*/false, go_on));
  auto server = must(start());
  EXPECT_TRUE(must(server->list_volumes()).at(0).retired());
  EXPECT_ERRNO(server->retire_volume("default", false, go_on), EALREADY);
  EXPECT_ERRNO(server->configure_volume("default", {}), ENODEV);
  ASSERT_OK(server->retire_volume("default", /*purge=*/true, go_on));
  EXPECT_THAT(must(list_folder(data + "/volumes/default")), ElementsAre("retired"));
  EXPECT_ERRNO(server->revive_volume("default", go_on), ENOENT);
  server.reset();
  EXPECT_TRUE(must(must(start())->list_volumes()).empty());
}

TEST_F(ServerFolder, VolumesOfOneNameAreToldApartByTheirIds) {
  const auto server = must(start());
  ASSERT_OK(server->retire_volume("default", false, go_on));
  ASSERT_OK(server->create_volume("default", {}));
  EXPECT_ERRNO(server->revive_volume("default", go_on), EEXIST);
  EXPECT_ERRNO(server->retire_volume("default", /*purge=*/true, go_on), EINVAL);
  ASSERT_OK(server->retire_volume("default", false, go_on));
  EXPECT_ERRNO(server->revive_volume("default", go_on), EINVAL);
  ASSERT_OK(server->revive_volume("default@0", go_on));
  const std::vector<proto::AdminReply::Volume> volumes = must(server->list_volumes());
  EXPECT_FALSE(volumes.at(0).retired());
  EXPECT_TRUE(volumes.at(1).retired());
}

TEST_F(ServerFolder, InvitationHoldsTheAdvertisedHostAndTheBoundPort) {
  const auto server =
      must(Server::start({.data_folder = data, .advertise = net::Address{.host = "files.example"}}));
  EXPECT_EQ(must(server->invite({.volume = "default"}, kDefaultInvitationLifetime)).address,
            (net::Address{.host = "files.example", .port = server->address().port}));
}

}  // namespace
}  // namespace hither::server
