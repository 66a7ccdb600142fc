#include <fmt/core.h>

#include "e2e/fixtures.h"
#include "e2e/refusal.h"
#include "e2e/wrong_clock.h"
#include "support/s3_faults.h"
#include "support/s3_stub.h"

namespace hither::e2e {
namespace {

const Words kNoKeys{"AWS_ACCESS_KEY_ID=", "AWS_SECRET_ACCESS_KEY="};

/// Every secret that a test makes up has "hush" in it.
void expect_no_secret(const std::string& text) {
  for (const char* secret : {S3Gateway::kAccessKey, S3Gateway::kSecretKey, "hush", "Signature="}) {
    EXPECT_FALSE(text.contains(secret)) << text;
  }
}

class S3StartUp : public EndToEnd {
 protected:
  /// All use one data folder, which a refused start must leave fit for the next.
  void expect_refused(const Words& environment, const std::string& cause,
                      const std::string& url = S3Gateway::url(), const Words& flags = {}) {
    Command command =
        server_.command(Words{"serve", "--listen", server_.address(), "--objects", url} + flags);
    command.environment = faults_.environment() + environment;
    const std::string sentence = expect_sentence(command, cause);
    EXPECT_TRUE(sentence.contains("; ")) << sentence;
    expect_no_secret(sentence);
  }

  /// The servers stop in TearDown(), before these go.
  S3Gateway gateway_;
  S3Faults faults_{gateway_};
  Server& server_ = new_server({"--objects", S3Gateway::url(), "--instance-role"});
};

TEST_F(S3StartUp, NamesEachMistakeAndLogsNoSecret) {
  expect_refused({}, "write it as s3://BUCKET/PREFIX", "s3://key:hush@team/data");
  expect_refused({}, "there is no bucket nowhere", "s3://nowhere/data");
  expect_refused(kNoKeys, "there are no S3 keys");
  expect_refused(kNoKeys, "AWS_EC2_METADATA_DISABLED", S3Gateway::url(), {"--instance-role"});
  expect_refused({"AWS_SECRET_ACCESS_KEY=hush"}, "refuses the keys");
  expect_refused({"AWS_ACCESS_KEY_ID=hush"}, "refuses the keys");

  const WrongClock clock(local_folder("clock"), std::chrono::hours(-1));
  expect_refused(clock.environment(), "clock is 60 minutes behind");

  const HttpStub elsewhere([](const HttpStub::Request&) {
    return HttpStub::s3_error(400, "AuthorizationHeaderMalformed", "<Region>eu-west-1</Region>");
  });
  expect_refused({"AWS_ENDPOINT_URL=" + elsewhere.endpoint(), "AWS_SESSION_TOKEN=hush"},
                 "set AWS_REGION=eu-west-1");

  // The port of a server that has not started is reserved, and refuses connections.
  expect_refused({"AWS_ENDPOINT_URL=http://" + new_server().address()}, "connection refused");
  faults_.inject(S3Fault::kAccessDenied, 1, {.method = "PUT"});
  expect_refused({}, "s3:PutObject");

  const HttpStub metadata([](const HttpStub::Request& request) -> HttpStub::Reply {
    if (!request.target.ends_with("/role")) {
      return {.body = request.method == "PUT" ? "hush" : "role"};
    }
    return {.body = fmt::format(
                R"({{"AccessKeyId":"{}","SecretAccessKey":"{}","Expiration":"2999-01-01T00:00:00Z"}})",
                S3Gateway::kAccessKey, S3Gateway::kSecretKey)};
  });
  server_.set_environment(faults_.environment() + kNoKeys +
                          Words{"AWS_EC2_METADATA_SERVICE_ENDPOINT=" + metadata.endpoint(),
                                "AWS_EC2_METADATA_DISABLED=", "HITHER_LOG=debug"});
  server_.start();
  must_run(server_.command({"fsck"}));
  server_.stop();
  expect_no_secret(server_.log());
}

}  // namespace
}  // namespace hither::e2e
