<?xml version="1.0" encoding="UTF-8"?>
<!-- A digest registration. Keys: domain, contact (URI parameters), expires. -->
<scenario name="register">
  <send retrans="500"><![CDATA[
    REGISTER sip:[domain] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:5060;branch=[branch];rport
    Max-Forwards: 70
    From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
    To: <sip:[service]@[domain]>
    Call-ID: [call_id]
    CSeq: 1 REGISTER
    Contact: <sip:[local_ip]:5060;transport=[transport][contact]>
    Expires: [expires]
    Supported: path
    Authorization: Digest username="[service]",realm="[domain]",uri="sip:[domain]",nonce="",response=""
    Content-Length: 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="401" auth="true">
    <action>
      <ereg regexp="[ ,](ck|ik)=" search_in="msg" check_it_inverse="true" assign_to="seen"/>
    </action>
  </recv>
  <send retrans="500"><![CDATA[
    REGISTER sip:[domain] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:5060;branch=[branch];rport
    Max-Forwards: 70
    From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
    To: <sip:[service]@[domain]>
    Call-ID: [call_id]
    CSeq: 2 REGISTER
    Contact: <sip:[local_ip]:5060;transport=[transport][contact]>
    Expires: [expires]
    Supported: path
    [authentication password=lab]
    Content-Length: 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200"/>
  <Reference variables="seen"/>
</scenario>
