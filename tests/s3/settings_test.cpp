// Nothing here sends a request.
#include "s3/settings.h"

#include "base/file.h"
#include "support/expect.h"
#include "support/temp_folder.h"

namespace hither::s3 {
namespace {

std::string address(const std::string& url, const Environment& environment) {
  const Endpoint endpoint = must(read_settings(url, environment)).bucket_endpoint();
  return endpoint.origin() + endpoint.path;
}

TEST(S3Url, HasABucketAndAnOptionalPrefix) {
  EXPECT_EQ(must(parse_location("s3://team")).prefix, "");
  EXPECT_EQ(must(parse_location("s3://team/")).url(), "s3://team");
  EXPECT_EQ(must(parse_location("s3://team/a b/ü")).prefix, "a b/ü/");
  EXPECT_EQ(must(parse_location("s3://team/a/b/")).url(), "s3://team/a/b");
}

TEST(S3Url, AMalformedOneIsRefusedAndNotRepeated) {
  for (const char* url : {"", "s3:/team", "http://team/hush", "s3://", "s3:///hush", "s3://ab", "s3://te am",
                          "s3://...", "s3://key:hush@team/a", "s3://key:hu/sh@team",
                          "s3://team/a?secret=hush", "s3://team//a", "s3://team/a/../b", "s3://team/a\nb"}) {
    const Result<Location> location = parse_location(url);
    ASSERT_FALSE(location) << url;
    EXPECT_TRUE(location.error().message.ends_with("; write it as s3://BUCKET/PREFIX"));
    EXPECT_FALSE(location.error().message.contains("hush"));
  }
}

TEST(S3Settings, AwsIsReachedByVirtualHostWhereTheNameAllows) {
  EXPECT_EQ(address("s3://team/a", {}), "https://team.s3.us-east-1.amazonaws.com");
  EXPECT_EQ(address("s3://team", {"AWS_DEFAULT_REGION=cn-north-1"}),
            "https://team.s3.cn-north-1.amazonaws.com.cn");
  EXPECT_EQ(address("s3://our.team", {"AWS_DEFAULT_REGION=cn-north-1", "AWS_REGION=eu-west-1"}),
            "https://s3.eu-west-1.amazonaws.com/our.team");
  EXPECT_EQ(address("s3://team", {"AWS_S3_ADDRESSING_STYLE=path"}),
            "https://s3.us-east-1.amazonaws.com/team");
}

TEST(S3Settings, AnotherEndpointIsReachedByPathUnlessToldOtherwise) {
  EXPECT_EQ(address("s3://team", {"AWS_ENDPOINT_URL=http://Localhost:9000/"}), "http://localhost:9000/team");
  EXPECT_EQ(address("s3://team", {"AWS_ENDPOINT_URL=https://[::1]:443/base/"}), "https://[::1]/base/team");
  EXPECT_EQ(address("s3://team", {"AWS_ENDPOINT_URL_S3=http://localhost:1",
                                  "AWS_ENDPOINT_URL=http://localhost:2", "AWS_S3_ADDRESSING_STYLE=virtual"}),
            "http://team.localhost:1");
}

TEST(S3Settings, NonsenseIsRefusedAndNoPasswordRepeated) {
  for (const char* setting :
       {"AWS_ENDPOINT_URL=localhost:9000", "AWS_ENDPOINT_URL=ftp://localhost", "AWS_ENDPOINT_URL=http://",
        "AWS_ENDPOINT_URL=http://me:hush@localhost", "AWS_ENDPOINT_URL=http://localhost:65536",
        "AWS_ENDPOINT_URL=http://[::1", "AWS_ENDPOINT_URL=http://localhost?hush", "AWS_REGION=a/b",
        "AWS_S3_ADDRESSING_STYLE=sideways", "AWS_S3_ADDRESSING_STYLE=virtual", "AWS_PROFILE=nobody"}) {
    const Result<Settings> settings =
        read_settings("s3://team", {"AWS_ENDPOINT_URL=http://127.0.0.1", setting});
    ASSERT_FALSE(settings) << setting;
    EXPECT_TRUE(settings.error().message.contains("; "));
    EXPECT_FALSE(settings.error().message.contains("hush"));
  }
}

TEST(S3Settings, ComeFromTheProfileWhereNoVariableIsSet) {
  const TempFolder home;
  must(make_folders(home.path(".aws")));
  must(replace_file(home.path(".aws/config"),
                    "\xEF\xBB\xBF[default]\r\nregion=eu-north-1 ; cold\r\n"
                    "# [profile work]\r\n"
                    " [ profile   work ] # ours\r\n"
                    "  s3 =\r\n"
                    "    addressing_style = virtual\r\n"
                    "  Region\t= lab\r\n"
                    "  nonsense\r\n"
                    "  ca_bundle = /etc/our#1.pem\r\n"
                    "  endpoint_url = https://localhost:1\r\n"
                    "[profile split]\nservices = mine\n"
                    "[services mine]\ns3 =\n endpoint_url = http://localhost:2"));
  const std::string variable = "HOME=" + home.path();
  EXPECT_EQ(must(read_settings("s3://team", {variable})).region, "eu-north-1");
  const Settings work = must(read_settings("s3://team", {variable, "AWS_PROFILE=work"}));
  EXPECT_EQ(work.region, "lab");
  EXPECT_EQ(work.ca_bundle, "/etc/our#1.pem");
  EXPECT_EQ(work.bucket_endpoint().origin(), "https://team.localhost:1");
  EXPECT_EQ(address("s3://team", {variable, "AWS_PROFILE=split"}), "http://localhost:2/team");
  EXPECT_EQ(address("s3://team", {variable, "AWS_PROFILE=split", "AWS_ENDPOINT_URL=http://localhost:3"}),
            "http://localhost:3/team");
}

TEST(Endpoint, KnowsLoopback) {
  for (const char* url :
       {"http://localhost", "http://a.localhost:1", "http://127.3.2.1", "https://[::1]:1"}) {
    EXPECT_TRUE(parse_endpoint(url).value().is_loopback()) << url;
  }
  for (const char* url : {"http://127.example", "http://localhost.example", "http://192.0.2.1"}) {
    EXPECT_FALSE(parse_endpoint(url).value().is_loopback()) << url;
  }
}

}  // namespace
}  // namespace hither::s3
