#include "s3/key_ring.h"

#include <fmt/core.h>

#include <ctime>

#include "s3/client.h"
#include "support/expect.h"
#include "support/s3_gateway.h"
#include "support/s3_stub.h"

namespace hither::s3 {
namespace {

using namespace std::chrono_literals;

constexpr Patience kBrief{.stall_time = 10s, .retry_time = 100ms};

bool eventually(const std::function<bool()>& holds) {
  const auto deadline = std::chrono::steady_clock::now() + 30s;
  while (!holds() && std::chrono::steady_clock::now() < deadline) {
    std::this_thread::sleep_for(10ms);
  }
  return holds();
}

/// Every environment names the mock, both as the metadata service and as the store.
class S3Keys : public testing::Test {
 protected:
  [[nodiscard]] Environment with(const Environment& more) const {
    Environment environment = s3_environment(mock_.endpoint());
    environment.insert(environment.end(),
                       {"AWS_ACCESS_KEY_ID=", "AWS_SECRET_ACCESS_KEY=", "AWS_EC2_METADATA_DISABLED=",
                        "AWS_SHARED_CREDENTIALS_FILE=" + folder_.path("credentials"),
                        "AWS_CONFIG_FILE=" + folder_.path("config")});
    environment.insert(environment.end(), more.begin(), more.end());
    return environment;
  }

  [[nodiscard]] Result<std::unique_ptr<KeyRing>> open(const Environment& more,
                                                      bool instance_role = true) const {
    return KeyRing::open(with(more), instance_role, kBrief);
  }

  void expect_refusal(const Environment& more, const std::string& cause, bool instance_role = true) const {
    const auto ring = open(more, instance_role);
    ASSERT_FALSE(ring);
    EXPECT_TRUE(ring.error().message.contains(cause)) << ring.error().message;
    EXPECT_FALSE(ring.error().message.contains("hush")) << ring.error().message;
  }

  HttpStub::Reply answer(const HttpStub::Request& request) {
    constexpr std::string_view kRoles = "/latest/meta-data/iam/security-credentials/";
    if (request.target.starts_with("/team/")) {
      return request.headers.at("authorization").contains("Credential=new/")
                 ? HttpStub::Reply{.status = 204}
                 : HttpStub::s3_error(400, "ExpiredToken");
    }
    if (request.method == "PUT" && request.target == "/latest/api/token" &&
        request.headers.contains("x-aws-ec2-metadata-token-ttl-seconds")) {
      return {.body = "session"};
    }
    const auto token = request.headers.find("x-aws-ec2-metadata-token");
    if (token == request.headers.end() || token->second != "session") {
      return {.status = 401};
    }
    if (status_ != 200) {
      ++failures_;
      return {.status = status_};
    }
    if (request.target == kRoles) {
      return {.body = "our-role\n"};
    }
    EXPECT_EQ(request.target, std::string(kRoles) + "our-role");
    return {.body = is_garbled_ ? R"({"SecretAccessKey": "hush)" : next_document()};
  }

  std::string next_document() {
    const std::time_t expiry = std::time(nullptr) + lifetime_s_;
    std::tm fields{};
    std::array<char, 32> text{};
    std::strftime(text.data(), text.size(), "%FT%TZ", gmtime_r(&expiry, &fields));
    return fmt::format(R"({{"Code" : "Success", "AccessKeyId" : "role{}", "SecretAccessKey" : "hush\/",
                            "Token" : "token", "Expiration" : "{}"}})",
                       ++issued_, text.data());
  }

  TempFolder folder_;
  std::atomic<int> status_ = 200;
  std::atomic<bool> is_garbled_ = false;
  std::atomic<int> lifetime_s_ = 3600;
  std::atomic<int> issued_ = 0;
  std::atomic<int> failures_ = 0;
  HttpStub mock_{[this](const HttpStub::Request& request) { return answer(request); }};
};

TEST_F(S3Keys, ComeFromVariablesThenFromTheProfileBeforeAnyRole) {
  must(replace_file(folder_.path("credentials"),
                    "\xEF\xBB\xBF[default]\r\naws_access_key_id = one \r\naws_secret_access_key=a/b+c=\r\n"
                    "[work]\r\n; note\r\n AWS_ACCESS_KEY_ID=two\r\n aws_secret_access_key = s # new\r\n"
                    " aws_session_token = t==\r\n"));
  must(replace_file(folder_.path("config"),
                    "[default]\naws_session_token = stale\n"
                    "[profile old]\naws_access_key_id = three\naws_secret_access_key = s\n"));
  const auto all_of = [&](const Environment& more) {
    const Keys keys = must(open(more))->current();
    return keys.id + " " + keys.secret + " " + keys.token;
  };
  EXPECT_EQ(all_of({"AWS_ACCESS_KEY_ID=id", "AWS_SECRET_ACCESS_KEY=secret\r", "AWS_SESSION_TOKEN=token"}),
            "id secret token");
  EXPECT_EQ(all_of({}), "one a/b+c= ");
  EXPECT_EQ(all_of({"AWS_PROFILE=work"}), "two s t==");
  EXPECT_EQ(all_of({"AWS_PROFILE=old"}), "three s ");
  EXPECT_EQ(mock_.connections(), 0U);
}

TEST_F(S3Keys, TheRoleIsNotAskedUnlessOptedInAndAllowed) {
  expect_refusal({}, "there are no S3 keys; set", false);
  expect_refusal({"AWS_EC2_METADATA_DISABLED=True"}, "AWS_EC2_METADATA_DISABLED forbids");
  expect_refusal({"AWS_SECRET_ACCESS_KEY=hush"}, "lack the access key ID");
  expect_refusal({"AWS_ACCESS_KEY_ID=a\nb", "AWS_SECRET_ACCESS_KEY=hush"}, "control character");
  expect_refusal({"AWS_PROFILE=nobody"}, "no profile 'nobody'");
  must(replace_file(folder_.path("config"), "[default]\nrole_arn = other\n"));
  expect_refusal({}, "uses role_arn");
  EXPECT_EQ(mock_.connections(), 0U);
}

TEST_F(S3Keys, ThoseOfARoleAreRenewedBeforeTheyExpire) {
  lifetime_s_ = 12;
  const auto ring = must(open({}));
  const Keys first = ring->current();
  EXPECT_EQ(first.id + " " + first.secret + " " + first.token, "role1 hush/ token");
  ASSERT_TRUE(eventually([&] { return ring->current().id != first.id; }));
  EXPECT_LT(calendar_now(), first.expiry.value());
}

TEST_F(S3Keys, ThoseOfARoleOutlastAFailingService) {
  lifetime_s_ = 1;
  const auto ring = must(open({}));
  status_ = 500;
  ASSERT_TRUE(eventually([&] { return failures_ >= 2; }));
  const std::string kept = ring->current().id;
  EXPECT_TRUE(kept.starts_with("role"));
  status_ = 200;
  EXPECT_TRUE(eventually([&] { return ring->current().id != kept; }));
}

TEST_F(S3Keys, AServiceThatGivesNoneIsNamed) {
  is_garbled_ = true;
  expect_refusal({}, "gave no usable keys");
  status_ = 404;
  expect_refusal({}, "knows of no role");
}

TEST_F(S3Keys, AFileIsReadAgainWhenItsKeysAreRefused) {
  const auto write = [&](const std::string& id) {
    must(replace_file(folder_.path("credentials"),
                      "[default]\naws_secret_access_key=s\naws_access_key_id=" + id));
  };
  write("old");
  const auto client = must(Client::open("s3://team", with({}), false, {.retry_time = 30s}));
  write("new");
  EXPECT_OK(client->remove("key"));
  EXPECT_TRUE(client->presign({.key = "key"}, 60s).contains("X-Amz-Credential=new%2F"));
}

}  // namespace
}  // namespace hither::s3
