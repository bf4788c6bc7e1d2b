<?xml version="1.0" encoding="UTF-8"?>
<!-- An emergency registration of an example subscriber. The test fills in SECRET. -->
<scenario name="register">
  <send retrans="500"><![CDATA[
    REGISTER sip:[domain] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:[service]@[domain]>;tag=[call_number]
    To: <sip:[service]@[domain]>
    Call-ID: [call_id]
    CSeq: 1 REGISTER
    Contact: <sip:[local_ip]:[local_port];sos>
    Content-Length: 0
  ]]></send>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
    REGISTER sip:[domain] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:[service]@[domain]>;tag=[call_number]
    To: <sip:[service]@[domain]>
    Call-ID: [call_id]
    CSeq: 2 REGISTER
    Contact: <sip:[local_ip]:[local_port];sos>
    [authentication username=[service]@[domain] SECRET]
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
</scenario>
